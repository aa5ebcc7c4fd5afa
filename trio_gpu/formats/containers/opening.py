"""Recognise a file by its content, and open its tables."""

import dataclasses
import zipfile
from contextlib import ExitStack
from typing import IO

from ...values.account import Account
from ...values.encoding import decode, wide_encoding
from ...values.errors import InputError, need
from ..options import ReadOptions
from . import hdf5, matlab, numpy_files
from .arrow import arrow_table
from .json_arrays import json_table
from .ldat import ldat_table, record_of
from .limits import Limits
from .parquet import parquet_table
from .root import root_tables
from .table import Table, library_errors
from .text import text_table
from .text_dialect import Vocabulary
from .workbook import sheets_as_text

_MAGIC = {
    b"PAR1": "parquet",
    b"ARROW1": "arrow",
    b"\xff\xff\xff\xff": "arrow",
    b"PK\x03\x04": "npz",
    b"PK\x05\x06": "npz",
    b"\x93NUMPY": "npy",
    b"\x89HDF\r\n\x1a\n": "hdf5",
    b"MATLAB 7.": "matlab-hdf5",
    b"MATLAB 5.0 MAT": "matlab",
    b"root\0": "root",
    b"yardl": "petsird",
    b'{"yardl"': "petsird",
    b"\xd0\xcf\x11\xe0": "xls",
}
# HDF5 can point at other files on a server, and neither it nor MATLAB and PETSIRD state their unpacked size.
SERVED = ("text", "arrow", "npz", "npy", "parquet", "root", "ldat", "json")


def sniff(file: IO[bytes]) -> str:
    """The name of the file's container."""
    file.seek(0)
    head = file.read(400)
    file.seek(0)
    kind = next((kind for magic, kind in _MAGIC.items() if head.startswith(magic)), "text")
    if kind == "text" and "".join(decode(head).split()).startswith(('{"', '[{"')):
        return "json"
    return (
        "ldat" if kind == "text" and b"\0" in head and not wide_encoding(head) and record_of(head) is not None else kind
    )


def _zip_tables(file: IO[bytes], where: str, options: ReadOptions, words: Vocabulary, limits: Limits) -> list[Table]:
    with library_errors(where):
        archive = zipfile.ZipFile(file)
    if "xl/workbook.xml" not in archive.namelist():
        return numpy_files.npz_tables(archive, where, limits)
    if limits.apply:
        raise InputError(f"{where}: a workbook does not state its unpacked size; save it as CSV")
    options, tables, refusals = dataclasses.replace(options, encoding=None), [], []
    for name, text in sheets_as_text(file, where):
        try:
            tables.append(text_table(text, f"{where}:{name}", options, words, limits, name))
        except InputError as error:  # a sheet of notes or charts
            refusals.append(error)
    if refusals and not tables:
        raise refusals[0]
    return tables


def open_tables(
    file: IO[bytes],
    where: str,
    options: ReadOptions,
    words: Vocabulary,
    account: Account,
    limits: Limits,
    stack: ExitStack,
) -> list[Table]:
    """The tables stay readable until `stack` is closed."""
    match kind := sniff(file):
        case "parquet":
            return [parquet_table(file, where, limits)]
        case "arrow":
            return [arrow_table(file, where, limits)]
        case "npz":
            return _zip_tables(file, where, options, words, limits)
        case "npy":
            return numpy_files.npy_tables(file, where, account)
        case "hdf5" | "matlab-hdf5":
            h5py = need("h5py", "hdf5")
            with library_errors(where):
                root = stack.enter_context(h5py.File(file, "r"))
            return hdf5.hdf5_tables(root, where) if kind == "hdf5" else matlab.matlab73_tables(root, where)
        case "matlab":
            return matlab.matlab_tables(file, where)
        case "root":
            return root_tables(file, where, account, limits, stack)
        case "json":
            return [json_table(file, where)]
        case "ldat":
            return [ldat_table(file, where, limits)]
        case "xls":
            raise InputError(f"{where}: this is Excel's old .xls format; save it as .xlsx or CSV")
    return [text_table(file, where, options, words, limits)]
