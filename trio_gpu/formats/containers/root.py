"""ROOT trees, with a number, an array or a vector in each entry of a branch."""

import io
import struct
import zlib
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
import pyarrow as pa

from ...values.account import Account
from ...values.errors import InputError, need
from ..names import METADATA_KEY
from .arrays import columns_of
from .limits import Limits, Meter
from .table import Batch, Batches, Column, Table, Wanted, batch_rows, damaged, library_errors

_VECTOR_MEMBERS = ("fX", "fY", "fZ")  # of a TVector3
_RECOVERY = "if it is wanted, have ROOT recover it, as with hadd new.root old.root"


def _was_closed(file: IO[bytes], where: str) -> bool:
    """ROOT notes where its list of keys is when it closes the file, or saves a tree on the way."""
    file.seek(0)
    try:
        version, begin = struct.unpack(">4xii", file.read(12))
        file.seek(36 if version >= 1_000_000 else 28)
        (name_bytes,) = struct.unpack(">i", file.read(4))
        file.seek(max(begin + name_bytes, 0))
        (directory_version,) = struct.unpack(">h", file.read(2))
        layout = ">32xq" if directory_version > 1000 else ">24xi"
        return struct.unpack(layout, file.read(struct.calcsize(layout)))[0] != 0
    except struct.error as error:
        raise damaged(where, "it ends within its header") from error


def _as_column(values: Any) -> Column:
    """From Awkward: lists become Arrow lists."""
    awkward = need("awkward", "root")
    if values.ndim == 1:
        return awkward.to_arrow(values, extensionarray=False)
    counts = awkward.to_numpy(awkward.num(values))
    return pa.LargeListArray.from_arrays(np.concatenate([[0], np.cumsum(counts)]), _as_column(awkward.flatten(values)))


def _places(tree: Any) -> tuple[dict[str, tuple[str, str | int | None]], list[str]]:
    """Each column's branch, and its member of an object or its place in a fixed array; and the columns of lists."""
    places: dict[str, tuple[str, str | int | None]] = {}
    nested = []
    for path in tree.keys():  # noqa: SIM118 - iterating over a tree gives its branches
        name = path.rpartition("/")[2]
        try:
            branch = tree[path]
            kind = getattr(branch, "typename", "")
            shape = getattr(getattr(branch, "interpretation", None), "inner_shape", ())
        except Exception:  # uproot has no model of this branch, which must not hide the others
            continue
        mine: dict[str, Any] = {name: None}
        if "TVector3" in kind and not len(branch.keys()):
            mine = {f"{name}.{member}": member for member in _VECTOR_MEMBERS}
        elif shape:
            mine = columns_of(name, tuple(shape))
        places |= {column: (path, part) for column, part in mine.items()}
        if "vector<" in kind or "[" in kind:
            nested += [column for column, part in mine.items() if not isinstance(part, int)]
    return places, nested


def _column(branch: Any, part: str | int | None, start: int, stop: int) -> Column:
    interpretation = type(getattr(branch, "interpretation", None)).__name__
    if interpretation in ("AsDtype", "AsStrings", "AsDouble32", "AsFloat16"):
        values = branch.array(entry_start=start, entry_stop=stop, library="np")
        return values.reshape(len(values), -1)[:, part] if isinstance(part, int) else values
    values = branch.array(entry_start=start, entry_stop=stop)
    return _as_column(values if part is None else values[part])


def _check_baskets(branches: list[Any], limits: Limits) -> None:
    """By each basket's own key, since uproot allocates by that."""
    meter = Meter(limits)
    for branch in branches:
        if not hasattr(branch, "num_baskets"):
            raise InputError("an RNTuple does not state its unpacked size; send a TTree")
        for number in range(branch.num_baskets):
            meter.spend(branch.basket_uncompressed_bytes(number))


def _check_block(chunk: Any, cursor: Any, context: Any, **_: Any) -> None:
    """uproot inflates a zlib block to its end, whatever size it states. Its other codecs stop at that size."""
    ahead = cursor.copy()
    head = bytes(ahead.bytes(chunk, 9, context))
    if head.startswith(b"ZL"):
        packed, stated = int.from_bytes(head[3:6], "little"), int.from_bytes(head[6:9], "little")
        if len(zlib.decompressobj().decompress(ahead.bytes(chunk, packed, context), stated + 1)) > stated:
            raise ValueError("a block unpacks to more than it states")


def _stated_bytes(file: IO[bytes], key_at: int) -> int:
    file.seek(key_at + 6)
    return int.from_bytes(file.read(4))


def _table(name: str, tree: Any, where: str, metadata: str | None, limits: Limits) -> Table:
    where = f"{where}:{name}"
    with library_errors(where):
        entries = int(tree.num_entries)  # Geant4 writes the count as a double
        places, nested = _places(tree)

    def read(wanted: Wanted, account: Account) -> Batches:
        limits.check(8 * len(wanted) * entries, entries)
        if limits.apply:
            with library_errors(where):
                _check_baskets([tree[places[column][0]] for column in wanted], limits)
        for start in range(0, entries, 4 * batch_rows()):
            stop, batch = min(start + 4 * batch_rows(), entries), Batch()
            for column in wanted:
                path, part = places[column]
                with library_errors(where):
                    batch[column] = _column(tree[path], part, start, stop)
                if len(batch[column]) != stop - start:
                    raise damaged(where, f"branch {path} has fewer entries than its tree")
            yield batch, stop / entries

    return Table(where, list(places), read, name, entries, metadata, nested=nested)


def root_tables(file: IO[bytes], where: str, account: Account, limits: Limits, stack: ExitStack) -> list[Table]:
    uproot, size = need("uproot", "root"), file.seek(0, io.SEEK_END)
    if not _was_closed(file, where):
        raise InputError(
            f"{where}: this ROOT file was never closed, as when a job is killed or still runs; {_RECOVERY}"
        )
    if limits.apply:
        uproot.compression.decompress.hook_before_block = _check_block
    with library_errors(where):
        root = stack.enter_context(uproot.open(file, array_cache=None))
        if root.file.fEND > size:
            raise damaged(where, f"it should be {root.file.fEND:,} bytes long, but is {size:,}")
        if limits.apply:
            keys = [root.file.fSeekInfo, *(root.key(name).fSeekKey for name in root.iterkeys())]
            limits.check(sum(_stated_bytes(file, at) for at in keys))
        kinds = root.classnames(cycle=False)
        metadata = str(root[METADATA_KEY]) if METADATA_KEY in kinds else None
        trees = {name: root[name] for name, kind in kinds.items() if kind.endswith(("TTree", "Ntuple", "NTuple"))}
    if not kinds:
        raise InputError(
            f"{where}: no triples: this ROOT file lists nothing. Either it was never closed properly, as when a job "
            "is killed, or the job wrote its trees elsewhere"
        )
    if root.file.fEND < size:
        account.find(
            "cut-short",
            f"{where}: it was never closed, as when a job is killed. What was last saved is read, but not the "
            f"{size - root.file.fEND:,} bytes after that; {_RECOVERY}",
        )
    return [_table(name, tree, where, metadata, limits) for name, tree in trees.items()]
