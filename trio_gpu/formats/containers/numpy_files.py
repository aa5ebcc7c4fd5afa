""".npy and .npz. Nothing is ever unpickled."""

import io
import math
import zipfile
from typing import IO

import numpy as np

from ...values.account import Account
from ...values.errors import InputError
from ..names import METADATA_KEY
from .arrays import array_table, call_table
from .limits import Limits
from .table import Table, damaged, library_errors


class _Npy:
    """A .npy stream that is read a slice at a time."""

    def __init__(self, stream: IO[bytes], where: str) -> None:
        fmt = np.lib.format
        with library_errors(where):
            read_header = fmt.read_array_header_1_0 if fmt.read_magic(stream) == (1, 0) else fmt.read_array_header_2_0
            self.shape, self._fortran, self.dtype = read_header(stream)
        if min(self.shape, default=0) < 0:
            raise damaged(where, f"it states the shape {self.shape}")
        self._stream, self._where, self._start = stream, where, stream.tell()
        self._whole: np.ndarray | None = None

    def _take(self, first: int, count: int) -> np.ndarray:
        if self.dtype.hasobject:
            raise InputError(f"{self._where} holds pickled objects, which are never loaded")
        self._stream.seek(self._start + first * self.dtype.itemsize)
        data = self._stream.read(count * self.dtype.itemsize)
        if len(data) < count * self.dtype.itemsize:
            raise damaged(self._where, "an array ends before its stated length")
        return np.frombuffer(data, self.dtype)

    def whole(self) -> np.ndarray:
        if self._whole is None:
            self._whole = self._take(0, math.prod(self.shape)).reshape(self.shape, order="F" if self._fortran else "C")
        return self._whole

    def __getitem__(self, rows: slice) -> np.ndarray:
        if self._fortran:
            return self.whole()[rows]
        width = math.prod(self.shape[1:])
        return self._take(rows.start * width, (rows.stop - rows.start) * width).reshape(-1, *self.shape[1:])


def npy_tables(file: IO[bytes], where: str, account: Account) -> list[Table]:
    array = _Npy(file, where)
    if not array.dtype.names or not array.dtype.itemsize or not array.shape:
        raise InputError(
            f"{where}: it holds a plain array of shape {array.shape}; columns need names, as fields or in .npz"
        )
    start = file.tell()
    present, cut_off = divmod(file.seek(0, io.SEEK_END) - start, array.dtype.itemsize)
    if len(array.shape) == 1 and present > array.shape[0]:  # a writer that streams puts in the count last
        file.seek(start + array.shape[0] * array.dtype.itemsize)
        if file.read(6) == b"\x93NUMPY":
            raise InputError(f"{where}: it holds several arrays one after another; save them as one, or as .npz")
        account.find(
            "cut-short",
            f"{where}: it was never closed, as when a job is killed: it states {array.shape[0]:,} rows but holds "
            f"{present:,}, which were recovered{', and part of one more' if cut_off else ''}",
        )
        array.shape = (present,)
    elif len(array.shape) == 1 and present < array.shape[0]:
        raise damaged(where, f"it states {array.shape[0]:,} rows but holds {present:,}")
    return [array_table({"": array}, where)]


def npz_tables(archive: zipfile.ZipFile, where: str, limits: Limits) -> list[Table]:
    limits.check(sum(member.file_size + 4096 for member in archive.infolist()))
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    if not names:
        raise InputError(f"{where}: this zip file holds neither NumPy arrays nor an .xlsx workbook")
    with library_errors(where):
        arrays = {name[:-4]: _Npy(archive.open(name), f"{where}: {name[:-4]!r}") for name in names}
        metadata = str(arrays.pop(METADATA_KEY).whole()) if METADATA_KEY in arrays else None
    return [call_table(arrays, where, metadata)]
