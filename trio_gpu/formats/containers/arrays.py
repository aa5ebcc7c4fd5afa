"""Named arrays as one table. NumPy, HDF5, MATLAB and JSON files all come down to this."""

import re
from collections.abc import Mapping
from typing import Protocol

import numpy as np

from ...values.account import Account
from ...values.errors import InputError
from .table import Batch, Batches, Table, Wanted, batch_rows, library_errors

# The arrays of `reconstruct` and of its result stand for these columns: (name, shape of a row).
_SPREAD: dict[tuple[str, tuple[int, ...]], list[str]] = {
    ("positions", (3, 3)): [f"{axis}{hit}" for hit in "123" for axis in "xyz"],
    ("times", (3,)): ["t1", "t2", "t3"],
    ("energies", (3,)): ["e1", "e2", "e3"],
    ("position", (3,)): ["x", "y", "z"],
    ("positions", (3,)): ["x", "y", "z"],
    ("true_position", (3,)): ["true_x", "true_y", "true_z"],
    ("covariance", (3, 3)): [f"cov_{a}{b}" for a in "xyz" for b in "xyz"],
}
_STEM = re.compile(r"(positions?|times|energies|true_position|covariance)(_[a-z]+2?)?")


class Sliceable(Protocol):
    """An array that may still be in its file."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    def __getitem__(self, rows: slice, /) -> np.ndarray: ...


def columns_of(key: str, row: tuple[int, ...]) -> dict[str, int | None]:
    """The columns that an array gives, each with its place in a row; None is the whole row."""
    stem = _STEM.fullmatch(key.lower())
    if stem and (stem[1], row) in _SPREAD:
        return {column + (stem[2] or ""): k for k, column in enumerate(_SPREAD[stem[1], row])}
    if row in ((), (1,)):
        return {key: 0}
    return {key: None} if len(row) == 1 and row[0] else {}


def _check_call_arrays(arrays: Mapping[str, Sliceable], where: str) -> None:
    """The three arrays of the Python call, with one of them in a wrong shape."""
    if "positions_mm" not in arrays:
        return
    for key, array in arrays.items():
        stem = re.fullmatch(r"(positions|times|energies)_(mm|ps|ns|kev|mev)", key.lower())
        row = (3, 3) if stem and stem[1] == "positions" else (3,)
        if stem and tuple(array.shape[1:]) != row:
            raise InputError(f"{where}: {key} must have the shape {('N', *row)}, not {tuple(array.shape)}", key)


def array_table(arrays: Mapping[str, Sliceable], where: str, name: str = "", metadata: str | None = None) -> Table:
    places: dict[str, tuple[str, str | None, int | None]] = {}  # column: its array, its field, its place in a row
    for key, array in arrays.items():
        if not array.shape:
            continue
        for field in array.dtype.names or [None]:
            row = array.dtype[field].shape if field else tuple(array.shape[1:])
            places |= {column: (key, field, k) for column, k in columns_of(field or key, row).items()}

    def column(rows: np.ndarray, field: str | None, place: int | None) -> np.ndarray:
        values = (rows[field] if field else rows).reshape(len(rows), -1)
        return values if place is None else values[:, place]

    def read(wanted: Wanted, account: Account) -> Batches:
        lengths = {key: arrays[key].shape[0] for key in dict.fromkeys(places[each][0] for each in wanted)}
        if len(set(lengths.values())) > 1:
            raise InputError(f"{where}: its arrays differ in length: {lengths}", min(lengths, key=lengths.__getitem__))
        n = max(lengths.values())
        for start in range(0, n, batch_rows()):
            part = slice(start, min(start + batch_rows(), n))
            with library_errors(where):
                rows = {key: arrays[key][part] for key in lengths}
            batch: Batch = {each: column(rows[places[each][0]], *places[each][1:]) for each in wanted}
            yield batch, part.stop / n

    lengths = {each: arrays[key].shape[0] for each, (key, _, _) in places.items()}
    nested = [each for each, (_, _, place) in places.items() if place is None]
    full_name = f"{where}:{name}" if name else where
    return Table(full_name, list(places), read, name, metadata=metadata, lengths=lengths, nested=nested)


def call_table(arrays: Mapping[str, Sliceable], where: str, metadata: str | None = None) -> Table:
    """A file that holds nothing but one table, so that a wrong shape is a mistake and not a bystander."""
    _check_call_arrays(arrays, where)
    return array_table(arrays, where, metadata=metadata)
