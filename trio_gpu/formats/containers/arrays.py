"""Containers of named arrays: .npy, .npz, HDF5 and MATLAB."""

import math
import re
import zipfile
from collections.abc import Iterator, Mapping
from typing import IO, Any

import numpy as np

from ...values.errors import InputError, need
from .table import BATCH_ROWS, Batch, Limits, Table, Wanted

METADATA_KEY = "trio_gpu"

# The arrays of `reconstruct` and of its result stand for these columns: (name, shape of a row).
_SPREAD: dict[tuple[str, tuple[int, ...]], list[str]] = {
    ("positions", (3, 3)): [f"{axis}{hit}" for hit in "123" for axis in "xyz"],
    ("times", (3,)): ["t1", "t2", "t3"],
    ("energies", (3,)): ["e1", "e2", "e3"],
    ("position", (3,)): ["x", "y", "z"],
    ("true_position", (3,)): ["true_x", "true_y", "true_z"],
    ("covariance", (3, 3)): [f"cov_{a}{b}" for a in "xyz" for b in "xyz"],
}


class _Npy:
    """A .npy stream that is sliced front to back, and never unpickled."""

    def __init__(self, stream: IO[bytes], where: str) -> None:
        fmt = np.lib.format
        read_header = fmt.read_array_header_1_0 if fmt.read_magic(stream) == (1, 0) else fmt.read_array_header_2_0
        self.shape, self._fortran, self.dtype = read_header(stream)
        self._stream, self._where, self._whole = stream, where, np.empty(0)

    def _take(self, count: int) -> np.ndarray:
        if self.dtype.hasobject:
            raise InputError(f"{self._where} holds pickled objects, which are never loaded")
        data = self._stream.read(count * self.dtype.itemsize)
        if len(data) < count * self.dtype.itemsize:
            raise EOFError("an array ends before its stated length")
        return np.frombuffer(data, self.dtype)

    def __getitem__(self, part: slice | tuple[()]) -> np.ndarray:
        if isinstance(part, slice) and not self._fortran:
            return self._take((part.stop - part.start) * math.prod(self.shape[1:])).reshape(-1, *self.shape[1:])
        if not self._whole.size:
            self._whole = self._take(math.prod(self.shape)).reshape(self.shape, order="F" if self._fortran else "C")
        return self._whole[part]


class _Transposed:
    """MATLAB 7.3 stores its arrays with the axes reversed."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self.shape, self.dtype = dataset, dataset.shape[::-1], dataset.dtype
        if len(self.shape) == 2 and self.shape[0] == 1 and self.shape[1] != 3:  # a row vector
            self.shape = (self.shape[1],)

    def __getitem__(self, part: slice) -> np.ndarray:
        return self._dataset[part, 0] if len(self.shape) < self._dataset.ndim else self._dataset[..., part].T


def array_table(arrays: Mapping[str, Any], where: str, name: str = "", metadata: str | None = None) -> Table:
    """Arrays with `shape`, `dtype` and slices along the first axis, as one table."""
    sources: dict[str, tuple[str, str | int]] = {}  # column: its array, and its field or its place in a row
    for key, array in arrays.items():
        row = tuple(array.shape[1:])
        stem = re.fullmatch(r"(positions?|times|energies|true_position|covariance)(_[a-z]+2?)?", key.lower())
        if array.dtype.names:
            sources |= {field: (key, field) for field in array.dtype.names}
        elif stem and (stem[1], row) in _SPREAD:
            sources |= {column + (stem[2] or ""): (key, k) for k, column in enumerate(_SPREAD[stem[1], row])}
        elif stem and stem[1] in ("positions", "times", "energies") and stem[2] and "positions_mm" in arrays:
            wanted = "(N, 3, 3)" if stem[1] == "positions" else "(N, 3)"
            raise InputError(f"{where}: {key} must have the shape {wanted}, not {tuple(array.shape)}", key)
        elif array.shape and row in ((), (1,)):
            sources[key] = (key, 0)

    def read(wanted: Wanted) -> Iterator[tuple[Batch, float]]:
        lengths = {key: arrays[key].shape[0] for key in dict.fromkeys(sources[column][0] for column in wanted)}
        if len(set(lengths.values())) > 1:
            raise InputError(f"{where}: its arrays differ in length: {lengths}", min(lengths, key=lengths.__getitem__))
        n = max(lengths.values())
        for start in range(0, n, BATCH_ROWS):
            part = slice(start, min(start + BATCH_ROWS, n))
            rows = {key: arrays[key][part].reshape(part.stop - start, -1) for key in lengths}
            places = {column: sources[column] for column in wanted}
            batch = {c: rows[key][k][:, 0] if isinstance(k, str) else rows[key][:, k] for c, (key, k) in places.items()}
            yield batch, part.stop / n

    return Table(f"{where}:{name}" if name else where, list(sources), read, name, metadata=metadata)


def npy_tables(file: IO[bytes], where: str) -> list[Table]:
    array = _Npy(file, where)
    if not array.dtype.names:
        raise InputError(
            f"{where}: it holds a plain array of shape {array.shape}; columns need names, as fields or in .npz"
        )
    return [array_table({"": array}, where)]


def npz_tables(file: IO[bytes], where: str, limits: Limits) -> list[Table]:
    archive = zipfile.ZipFile(file)
    limits.spend(sum(member.file_size + 4096 for member in archive.infolist()))
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    if not names:
        raise InputError(f"{where}: this zip file holds no NumPy arrays; if it is a spreadsheet, save it as CSV")
    arrays = {name[:-4]: _Npy(archive.open(name), f"{where}: {name[:-4]!r}") for name in names}
    limits.spend(rows=max(array.shape[0] if array.shape else 0 for array in arrays.values()))
    metadata = str(arrays.pop(METADATA_KEY)[()]) if METADATA_KEY in arrays else None
    return [array_table(arrays, where, metadata=metadata)]


def hdf5_tables(root: Any, where: str, matlab: bool) -> list[Table]:
    """Each group's plain datasets make one table, and each compound dataset another."""
    h5py, tables = need("h5py", "hdf5"), []
    groups = [root]
    root.visititems(lambda _, item: groups.append(item) if isinstance(item, h5py.Group) else None)
    for group in groups:
        datasets = {key: item for key, item in group.items() if isinstance(item, h5py.Dataset) and item.shape}
        tables += [array_table({key: d}, where, d.name.strip("/")) for key, d in datasets.items() if d.dtype.names]
        plain = {key: _Transposed(d) if matlab else d for key, d in datasets.items() if not d.dtype.names}
        if plain:
            tables.append(array_table(plain, where, group.name.strip("/"), root.attrs.get(METADATA_KEY)))
    return tables


def matlab_tables(file: IO[bytes], where: str) -> list[Table]:
    """Up to version 7, which is read whole: the variables make one table, and each struct another."""
    variables = need("scipy.io", "matlab").loadmat(file)

    def table(values: Mapping[str, Any], name: str) -> Table:
        arrays = {
            key: value for key, value in values.items() if isinstance(value, np.ndarray) and not value.dtype.names
        }
        for key, value in arrays.items():
            if value.ndim == 2 and len(value) == 1 and not key.lower().startswith(("times", "energies")):
                arrays[key] = value[0]
        return array_table(arrays, where, name)

    tables = [table(variables, "")]
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size:
            fields = {field: list(value[field].ravel()) for field in value.dtype.names}
            tables.append(
                table({f: parts[0] if value.size == 1 else np.vstack(parts) for f, parts in fields.items()}, name)
            )
    return tables
