"""Recognise a file by its content, and open its tables."""

import io
import re
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any

from ...values.account import Account
from ...values.errors import InputError, need
from ..options import ReadOptions
from ..producers.layout import Layout, NoLayoutError, find_layout
from . import arrays, columnar
from .table import BATCH_ROWS, Batch, Limits, Table, Wanted
from .text import text_table

_MAGIC = {
    b"PAR1": "parquet",
    b"ARROW1": "arrow",
    b"\xff\xff\xff\xff": "arrow",
    b"PK\x03\x04": "npz",
    b"PK\x05\x06": "npz",
    b"\x93NUMPY": "npy",
    b"\x89HDF\r\n\x1a\n": "hdf5",
    b"MATLAB 7.3 MAT": "matlab-hdf5",
    b"MATLAB 5.0 MAT": "matlab",
    b"root\0": "root",
    b"yardl": "petsird",
    b'{"yardl"': "petsird",
}


def sniff(file: IO[bytes]) -> str:
    file.seek(0)
    head = file.read(16)
    file.seek(0)
    return next((kind for magic, kind in _MAGIC.items() if head.startswith(magic)), "text")


def _root_tables(file: IO[bytes], where: str, limits: Limits, stack: ExitStack) -> list[Table]:
    uproot, size = need("uproot", "root"), file.seek(0, io.SEEK_END)
    root = stack.enter_context(uproot.open(file, array_cache=None))
    if root.file.fEND > size:
        raise EOFError(f"it should be {root.file.fEND:,} bytes long, but is {size:,}")
    metadata = str(root[arrays.METADATA_KEY]) if arrays.METADATA_KEY in root else None

    def table(name: str, tree: Any) -> Table:
        def read(wanted: Wanted) -> Iterator[tuple[Batch, float]]:
            limits.spend(8 * len(wanted) * tree.num_entries, tree.num_entries)
            for start in range(0, tree.num_entries, 4 * BATCH_ROWS):
                stop = min(start + 4 * BATCH_ROWS, tree.num_entries)
                part = {"entry_start": start, "entry_stop": stop, "library": "np"}
                yield {branch: tree[branch].array(**part) for branch in wanted}, stop / tree.num_entries

        return Table(f"{where}:{name}", list(tree.keys()), read, name, tree.num_entries, metadata)

    kinds = root.classnames(cycle=False)
    return [table(name, root[name]) for name, kind in kinds.items() if kind.endswith(("TTree", "Ntuple", "NTuple"))]


def open_tables(
    file: IO[bytes], where: str, options: ReadOptions, account: Account, limits: Limits, stack: ExitStack
) -> list[Table]:
    match kind := sniff(file):
        case "parquet":
            return [columnar.parquet_table(file, where, limits)]
        case "arrow":
            return [columnar.arrow_table(file, where, limits)]
        case "npz":
            return arrays.npz_tables(file, where, limits)
        case "npy":
            return arrays.npy_tables(file, where)
        case "hdf5" | "matlab-hdf5":
            root = stack.enter_context(need("h5py", "hdf5").File(file, "r"))
            return arrays.hdf5_tables(root, where, matlab=kind != "hdf5")
        case "matlab":
            return arrays.matlab_tables(file, where)
        case "root":
            return _root_tables(file, where, limits, stack)
    return [text_table(file, where, options, account, limits)]


def _describe(tables: list[Table]) -> str:
    return ", ".join(f"{t.name or '/'}" + (f" ({t.rows:,} rows)" if t.rows is not None else "") for t in tables)


def choose_tables(
    tables: list[Table], where: str, options: ReadOptions, account: Account
) -> list[tuple[Table, Layout]]:
    """The tables to read, with their layouts. Hits and Singles show the same decays, so never both."""

    def family(table: Table, stem: str) -> bool:  # with its other detectors and later runs
        return bool(re.fullmatch(rf"{re.escape(stem)}(_.+)?", table.name, re.IGNORECASE))

    named = tables
    if options.tree and len(tables) > 1:
        exact = [t for t in tables if re.fullmatch(rf"{re.escape(options.tree)}(_run\d+)?", t.name)]
        named = exact or [table for table in tables if family(table, options.tree)]
        if not named:
            raise InputError(f"{where}: it has no tree {options.tree!r}, only {_describe(tables)}", "tree")
    usable, refusals = [], []
    for table in named:
        try:
            usable.append((table, find_layout(table, options)))
        except NoLayoutError as error:
            refusals.append((len(table.names), str(error), error))
    if not usable:
        if len(named) == 1:
            raise refusals[0][2]
        detail = f". {max(refusals, key=lambda each: each[0])[1]}" if refusals else ""
        raise InputError(
            f"{where}: no triples: it holds no table of hits or events, only: {_describe(tables) or 'nothing'}{detail}"
        )
    chosen = [pair for pair in usable if pair[0].rows != 0] or usable[:1]
    if not options.tree and len({re.sub(r"_run\d+$", "", table.name) for table, _ in chosen}) > 1:
        hits, singles = ([pair for pair in chosen if family(pair[0], stem)] for stem in ("Hits", "Singles"))
        if not hits + singles:
            raise InputError(
                f"{where}: several tables fit ({_describe([t for t, _ in chosen])}); pick one with --tree", "tree"
            )
        chosen = hits or singles
    read = [table for table, _ in chosen]
    if others := [table for table in tables if table.name and not any(table is each for each in read)]:
        account.note(f"{where}: read {_describe(read)}, and not {_describe(others)}; --tree chooses")
    return chosen
