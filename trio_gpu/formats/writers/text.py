"""Arrow tables as CSV. Numbers go through orjson, which prints floats several times faster than Arrow."""

import itertools
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

from ...values.progress import checkpoint

_ROWS = 8192


def _numbers(columns: list[Any], delimiter: bytes, end: bytes) -> Any:
    """Each row's cells of some columns of one type, followed by `end`."""
    block = np.column_stack([column.to_numpy(zero_copy_only=False) for column in columns])
    block = block.view(np.uint8) if block.dtype == bool else block
    text = orjson.dumps(block.ravel(), option=orjson.OPT_SERIALIZE_NUMPY)
    if not np.isfinite(block).all():
        text = text.replace(b"null", b"nan")
    data = np.frombuffer(text, np.uint8, offset=1).copy()
    data[-1] = ord(",")  # in place of the closing bracket
    commas = np.flatnonzero(data == ord(","))
    if delimiter != b",":
        data[commas] = ord(delimiter)
    ends = commas[len(columns) - 1 :: len(columns)]
    data[ends] = ord(end)
    offsets = np.concatenate([[0], ends + 1]).astype(np.int32)
    return pa.StringArray.from_buffers(len(block), pa.py_buffer(offsets), pa.py_buffer(data))


def _others(column: Any, end: bytes) -> Any:
    """Nulls are empty. Text is quoted, with an apostrophe before what a spreadsheet would run as a formula."""
    if pa.types.is_string(column.type):
        inert = pc.replace_substring_regex(column, r"^([=+\-@\t\r])", r"'\1")
        column = pc.binary_join_element_wise('"', pc.replace_substring(inert, '"', '""'), '"', "")
    return pc.binary_join_element_wise(column.cast(pa.string()).fill_null(""), end.decode(), "")


def _lines(batch: Any, delimiter: bytes) -> Any:
    def kind(k: int) -> Any:  # neighbours of one numeric type print together
        return k if pa.types.is_string(batch[k].type) or batch[k].null_count else str(batch[k].type)

    pieces = []
    for key, group in itertools.groupby(range(batch.num_columns), kind):
        indices = list(group)
        columns, end = [batch[k] for k in indices], b"\n" if indices[-1] == batch.num_columns - 1 else delimiter
        pieces.append(_numbers(columns, delimiter, end) if isinstance(key, str) else _others(columns[0], end))
    lines = pc.binary_join_element_wise(*pieces, "")
    return lines.buffers()[2][: int(np.frombuffer(lines.buffers()[1], np.int32)[len(lines)])]


def write_csv(file: IO[bytes], schema: Any, tables: Iterator[Any], describe: object, delimiter: bytes = b",") -> None:
    """CSV has no room for what `describe` tells."""
    file.write(delimiter.join(name.encode() for name in schema.names) + b"\n")
    for table in tables:
        for batch in filter(len, table.to_batches(_ROWS)):
            checkpoint()
            file.write(_lines(batch, delimiter))
