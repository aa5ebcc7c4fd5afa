"""Tables and arrays as the bytes of an answer."""

import dataclasses
import io
import json
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ..formats.containers.arrow import END_OF_STREAM
from ..formats.containers.opening import sniff
from ..formats.names import METADATA_KEY
from ..formats.schema import COVARIANCE_TERMS, as_numpy, vertices_from
from ..formats.writers.tables import conformed, write_arrow, write_to
from ..formats.writers.text import write_csv
from ..values.vertices import Vertices


def container_of(body: bytes) -> str:
    return sniff(io.BytesIO(body))


def npz_bytes(arrays: dict[str, Any], described: dict[str, Any]) -> memoryview:
    plain = {name: as_numpy(array) if isinstance(array, pa.Array) else array for name, array in arrays.items()}
    plain = {name: array.astype(str) if array.dtype == object else array for name, array in plain.items()}
    file = io.BytesIO()
    np.savez(file, allow_pickle=False, **plain, **{METADATA_KEY: np.array(json.dumps(described))})
    return file.getbuffer()


def table_bytes(tables: Iterable[Any], described: dict[str, Any], as_text: bool) -> memoryview:
    """CSV, or an Arrow stream."""
    file = pa.BufferOutputStream()
    write_to(file, write_csv if as_text else partial(write_arrow, stream=True), tables, lambda: described)
    return memoryview(file.getvalue()).cast("B")


def _like_the_first(tables: Iterable[Any]) -> Iterator[Any]:
    schema = None
    for table in tables:
        schema = schema or table.schema
        yield conformed(table.select([name for name in table.column_names if name in schema.names]), schema)


def table_pieces(tables: Iterable[Any], described: dict[str, Any], as_text: bool) -> Iterator[bytes]:
    """The bytes of `table_bytes`, a table at a time."""
    for number, table in enumerate(_like_the_first(tables)):
        if as_text:
            text = bytes(table_bytes([table], {}, as_text))
            yield text.partition(b"\n")[2] if number else text
            continue
        schema = table.schema.with_metadata({METADATA_KEY: json.dumps(described)}) if number == 0 else None
        yield b"".join(each.serialize() for each in [schema] * (number == 0) + table.to_batches())
    yield b"" if as_text else END_OF_STREAM


def joined_vertices(tables: Iterable[Any]) -> Vertices:
    """With their other columns as labels."""
    table, own = pa.concat_tables(_like_the_first(tables)), ("x_mm", "y_mm", "z_mm", "t_ps", "chi2", "status")
    others = {
        name: table[name].combine_chunks() for name in table.column_names if name not in (*own, *COVARIANCE_TERMS)
    }
    plain = {
        name: each.to_numpy() for name, each in others.items() if not (each.null_count or each.type == pa.string())
    }
    return dataclasses.replace(vertices_from(table, ""), labels=others | plain)
