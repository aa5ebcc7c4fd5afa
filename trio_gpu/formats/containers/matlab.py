"""MATLAB's files: the variables make one table, and each struct or struct array another."""

import io
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import IO, Any

import numpy as np
import scipy

from .arrays import Sliceable, array_table
from .hdf5 import groups_of
from .table import Table, library_errors

_INTERNAL = ("#refs#", "#subsystem#")  # MATLAB 7.3 keeps the items of cells and objects there
_ROWS_OF_THREE = ("times", "energies", "position")


def _is_row_vector(name: str, shape: tuple[int, ...]) -> bool:
    one_event = shape == (1, 3) and name.lower().startswith(_ROWS_OF_THREE)
    return len(shape) == 2 and shape[0] == 1 and not one_event


def _stacked(items: list[np.ndarray]) -> np.ndarray:
    """One field of a struct array, with a row for each element. An empty element is a missing value."""
    items = [np.squeeze(item) for item in items]
    shape = next((item.shape for item in items if item.size), ())
    return np.stack([item if item.size else np.full(shape, np.nan) for item in items])


class _Transposed:
    """MATLAB 7.3 stores its arrays with the axes reversed."""

    def __init__(self, name: str, dataset: Any) -> None:
        self._dataset, self.shape, self.dtype = dataset, dataset.shape[::-1], dataset.dtype
        if _is_row_vector(name, self.shape):
            self.shape = (self.shape[1],)

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self._dataset[rows, 0] if len(self.shape) < self._dataset.ndim else self._dataset[..., rows].T


class _Referenced:
    """A field of a 7.3 struct array: a reference to each element's value."""

    def __init__(self, dataset: Any) -> None:
        self._file, self._references = dataset.file, dataset[()].ravel()
        first = self._value(self._references[0])
        self.shape, self.dtype = (len(self._references), *np.squeeze(first).shape), first.dtype

    def _value(self, reference: Any) -> np.ndarray:
        item = self._file[reference]
        if item.attrs.get("MATLAB_empty"):
            return np.empty(0)
        if item.attrs.get("MATLAB_class") == b"char":
            return np.array(item[()].astype("<u2").tobytes().decode("utf-16-le"))
        return item[()].T

    def __getitem__(self, rows: slice) -> np.ndarray:
        return _stacked([self._value(reference) for reference in self._references[rows]])


def _array_73(name: str, dataset: Any) -> Sliceable | None:
    kind = dataset.attrs.get("MATLAB_class")
    if dataset.attrs.get("MATLAB_empty") or "MATLAB_object_decode" in dataset.attrs or kind in (b"cell", b"char"):
        return None
    if dataset.dtype.hasobject:
        return _Referenced(dataset) if dataset.parent.name != "/" else None
    return None if dataset.dtype.names else _Transposed(name, dataset)  # fields mean complex numbers


def matlab73_tables(root: Any, where: str) -> list[Table]:
    tables = []
    with library_errors(where):
        for group, datasets in groups_of(root, _INTERNAL):
            arrays = {}
            for name, dataset in datasets.items():
                with suppress(Exception):  # a variable that cannot be read must not hide the others
                    if (array := _array_73(name, dataset)) is not None:
                        arrays[name] = array
            if arrays:
                tables.append(array_table(arrays, where, group.name.strip("/")))
    return tables


def _tables_in(variables: Mapping[str, Any], where: str, name: str) -> Iterator[Table]:
    arrays = {}
    for key, value in variables.items():
        if not isinstance(value, np.ndarray) or not value.size:
            continue
        if value.dtype.names:
            yield from _tables_in(_fields_of(value), where, f"{name}/{key}".strip("/"))
        elif value.dtype.kind in "fiuU":
            arrays[key] = value[0] if _is_row_vector(key, value.shape) else value
    if arrays:
        yield array_table(arrays, where, name)


def _fields_of(struct: np.ndarray) -> dict[str, Any]:
    fields = {}
    for field in struct.dtype.names or ():
        items = list(np.asarray(struct)[field].ravel())
        with suppress(ValueError, TypeError):  # elements of different shapes are no column
            fields[field] = items[0] if struct.size == 1 else _stacked(items)
    return fields


def _variables(file: IO[bytes], where: str) -> dict[str, Any]:
    with library_errors(where), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of objects that SciPy cannot make sense of
        try:
            return scipy.io.loadmat(file)
        except (TypeError, ValueError, NotImplementedError):
            file.seek(0)
        variables: dict[str, Any] = {}
        for _, one in scipy.io.matlab.varmats_from_mat(io.BytesIO(file.read())):
            with suppress(TypeError, ValueError, NotImplementedError):
                variables |= scipy.io.loadmat(one)
        return variables


def matlab_tables(file: IO[bytes], where: str) -> list[Table]:
    """Up to version 7, which is read whole."""
    variables = {name: value for name, value in _variables(file, where).items() if not name.startswith("__")}
    return list(_tables_in(variables, where, ""))
