"""One column of any container, as numbers or as ids."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...values.errors import InputError
from ..containers.table import Batch, Column, damaged

_CACHED_ROWS = 8192
LONGEST_ID = 256


def side_by_side(columns: Sequence[np.ndarray]) -> np.ndarray:
    """np.column_stack, a cache's worth of rows at a time."""
    rows = np.empty((len(columns[0]), len(columns)), np.result_type(*columns))
    for start in range(0, len(rows), _CACHED_ROWS):
        for k, column in enumerate(columns):
            rows[start : start + _CACHED_ROWS, k] = column[start : start + _CACHED_ROWS]
    return rows


def _plain(column: Column, where: str) -> Column:
    """In one piece, and with a value in each row in place of a dictionary's index."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if not isinstance(column, pa.DictionaryArray):
        return column
    values = column.dictionary
    if not pa.types.is_primitive(values.type):
        try:
            longest = pc.max(pc.binary_length(values)).as_py() or 0
        except pa.ArrowException as error:
            raise InputError(f"{where} holds {values.type}, not numbers or text") from error
        if longest > LONGEST_ID:  # each row would get a copy
            raise InputError(f"{where}: a dictionary holds text of over {LONGEST_ID} bytes")
    return column.dictionary_decode()


def as_numbers(column: Column, where: str) -> tuple[np.ndarray, np.ndarray | None]:
    """A column in its own numeric type, and which of its integers are missing. Missing floats are NaN."""
    column, missing = _plain(column, where), None
    if isinstance(column, np.ma.MaskedArray):
        column = pa.array(np.ascontiguousarray(column.data), mask=np.ma.getmaskarray(column).copy())
    if isinstance(column, pa.Array):
        if pa.types.is_null(column.type) or pa.types.is_decimal(column.type):
            column = column.cast(pa.float64())
        if not (pa.types.is_integer(column.type) or pa.types.is_floating(column.type)):
            raise InputError(f"{where} holds {column.type}, not numbers")
        if column.null_count and pa.types.is_integer(column.type):
            missing, column = column.is_null().to_numpy(zero_copy_only=False), column.fill_null(0)
        column = column.to_numpy(zero_copy_only=False)
    if column.dtype.kind not in "fiu" or column.ndim != 1:
        raise InputError(f"{where} holds {column.dtype}, not one number a row")
    return column.astype(column.dtype.newbyteorder("="), copy=False), missing


def as_reals(column: Column, where: str) -> np.ndarray:
    values, missing = as_numbers(column, where)
    if missing is not None:
        return np.where(missing, np.nan, values)
    return values if values.dtype in (np.float32, np.float64) else values.astype(float)


def _as_arrow(column: Column, where: str) -> Column:
    if not isinstance(column, np.ndarray):
        return _plain(column, where)
    native = column.astype(column.dtype.newbyteorder("="), copy=False)
    try:
        return _plain(pa.array(native.astype(object) if native.dtype.kind == "S" else native, from_pandas=True), where)
    except (pa.ArrowException, UnicodeError) as error:
        raise InputError(f"{where} must hold one whole number or text a row") from error


def as_ids(column: Column, where: str) -> Column:
    """Integers as NumPy; text, and integers with gaps, as Arrow. Whole floats (MATLAB's) become integers."""
    ids = _as_arrow(column, where)
    assert isinstance(ids, pa.Array)
    try:
        if pa.types.is_floating(ids.type) or pa.types.is_null(ids.type):
            ids = pc.if_else(pc.is_nan(ids.cast(pa.float64())), None, ids).cast(pa.int64())
        if not pa.types.is_integer(ids.type):
            return ids.cast(pa.string())
    except pa.ArrowException as error:
        raise InputError(f"{where} must hold whole numbers or text") from error
    if ids.type != pa.uint64():
        ids = ids.cast(pa.int64())
    return ids if ids.null_count else ids.to_numpy()


def rounds_ids(column: Column, where: str) -> bool:
    """Whether ids are floats so large that their type skips whole numbers."""
    is_float = column.dtype.kind == "f" if isinstance(column, np.ndarray) else pa.types.is_floating(column.type)
    if not is_float:
        return False
    values = as_numbers(column, where)[0]
    return bool((np.abs(values) > 2.0 ** (np.finfo(values.dtype).nmant + 1)).any())


def _items(column: Column, where: str) -> tuple[Column, np.ndarray | None]:
    """The items of all rows end to end, and each row's count; None where a row has one plain value."""
    if isinstance(column, np.ndarray):
        return (column.reshape(-1), np.full(len(column), column.shape[1])) if column.ndim == 2 else (column, None)
    kind = column.type
    if not (pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)):
        return column, None
    column = _plain(column, where)
    return pc.list_flatten(column), pc.list_value_length(column).fill_null(0).to_numpy()


def flattened(batch: Batch, where: str) -> tuple[Batch, np.ndarray | None]:
    """A row for each item, where the rows hold lists. Also gives the number of items in each row."""
    split = {name: _items(column, f"{where}: column {name!r}") for name, column in batch.items()}
    nested = {name: counts for name, (_, counts) in split.items() if counts is not None}
    if not nested:
        return batch, None
    (first, counts), *others = nested.items()
    for name, other in others:
        if not np.array_equal(counts, other):
            raise damaged(where, f"{first} and {name} hold different numbers of hits for one event")
    row = np.repeat(np.arange(len(counts)), counts)
    return {name: items if name in nested else items.take(row) for name, (items, _) in split.items()}, counts
