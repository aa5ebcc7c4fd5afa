"""What columns really take once they are decoded, for input from the network.

A dictionary, a view or a list can stand for far more than its own bytes.
"""

import dataclasses

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...values.account import Account
from ...values.errors import InputError
from .limits import Limits, Meter
from .table import Batches, Column, Table, Wanted

_TEXT = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())
_VIEWS = (pa.string_view(), pa.binary_view())


def _row_bytes(array: pa.Array, where: str) -> np.ndarray:
    kind = array.type
    if kind in _TEXT:
        return pc.binary_length(array).fill_null(0).to_numpy() + 4
    if kind in _VIEWS:  # each view begins with its length
        return np.frombuffer(array.buffers()[1], np.uint32)[4 * array.offset :: 4][: len(array)].astype(int) + 4
    if pa.types.is_dictionary(kind):
        return np.append(_row_bytes(array.dictionary, where), 4)[array.indices.fill_null(0).to_numpy()]
    if pa.types.is_null(kind):
        return np.broadcast_to(8, len(array))
    if pa.types.is_primitive(kind) or pa.types.is_decimal(kind) or pa.types.is_fixed_size_binary(kind):
        return np.broadcast_to(max(kind.bit_width // 8, 1), len(array))
    raise InputError(f"{where} holds {kind}, not numbers or text")


def _size(column: Column, where: str) -> tuple[int, int, int]:
    """Its bytes, its items, and its largest item's bytes."""
    if isinstance(column, np.ndarray):
        largest = max(map(len, column), default=0) if column.dtype == object else column.itemsize
        return sum(map(len, column)) if column.dtype == object else column.nbytes, column.size, largest
    if pa.types.is_primitive(column.type) and not pa.types.is_null(column.type):
        width = max(column.type.bit_width // 8, 1)
        return width * len(column), len(column), width
    size = items = largest = 0
    for array in column.chunks if isinstance(column, pa.ChunkedArray) else [column]:
        if isinstance(array.type, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
            array = array.flatten()
        if len(array):
            each = _row_bytes(array, where)
            even = not each.strides[0]
            size, items = size + (int(each[0]) * len(each) if even else int(each.sum())), items + len(each)
            largest = max(largest, int(each[0] if even else each.max()))
    return size, items, largest


def metered(table: Table, limits: Limits) -> Table:
    """The same table, each of whose batches is weighed before anything expands it."""

    def read(wanted: Wanted, account: Account) -> Batches:
        meter = Meter(limits)
        for batch, share in table.read(wanted, account):
            sizes = [_size(column, f"{table.where}: column {name!r}") for name, column in batch.items()]
            rows = max(items for _, items, _ in sizes)
            # Beside lists, a row's own value is repeated for each of its items.
            meter.spend(sum(size if items == rows else largest * rows for size, items, largest in sizes), rows)
            yield batch, share

    return dataclasses.replace(table, read=read)
