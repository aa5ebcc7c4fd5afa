"""PETsys' binary .ldat: records with no header, which are told by their values."""

import io
from typing import IO

import numpy as np

from ...values.account import Account
from ...values.errors import InputError
from .limits import Limits
from .table import Batches, Table, Wanted, batch_rows, damaged

_HIT = [("time", "<i8"), ("energy", "<f4"), ("channelID", "<i4")]
_SINGLE, _IN_GROUP = np.dtype(_HIT), np.dtype([("mh_n", "u1"), ("mh_j", "u1"), *_HIT])
PETSYS_PAIRS = "no triples: it looks like PETsys' coincidences, which are pairs; write singles"
_HEAD_BYTES = 400
_CHANNELS = 1 << 23  # 64 ports
_LONGEST_HEAD_PS = 1e14  # the first records lie within 100 s


def _records(head: bytes, record: np.dtype) -> np.ndarray:
    return np.frombuffer(head, record, len(head) // record.itemsize)


def record_of(head: bytes) -> np.dtype | None:
    """The kind of record that a file's first bytes make sense as."""
    for record in (_SINGLE, _IN_GROUP):
        rows = _records(head, record)
        sound = (rows["channelID"] >= 0) & (rows["channelID"] < _CHANNELS) & (rows["time"] >= 0)
        sound &= rows["mh_j"] < rows["mh_n"] if record is _IN_GROUP else True
        with np.errstate(invalid="ignore"):
            measured = (np.abs(rows["energy"]) > 1e-6) & (np.abs(rows["energy"]) < 1e7)
        if len(rows) and sound.all() and measured.mean() > 0.5 and np.ptp(rows["time"]) < _LONGEST_HEAD_PS:
            return record
    return None


def check_not_pairs(head: bytes, where: str) -> None:
    if record_of(head) is _IN_GROUP:
        member = _records(head, _IN_GROUP)["mh_j"].astype(int)
        if ((member[1:] != 0) & (np.diff(member) != 1)).any():
            raise InputError(f"{where}: {PETSYS_PAIRS}")


def ldat_table(file: IO[bytes], where: str, limits: Limits) -> Table:
    size, _, head = file.seek(0, io.SEEK_END), file.seek(0), file.read(_HEAD_BYTES)
    record = record_of(head)
    assert record is not None and record.names
    check_not_pairs(head, where)
    rows, rest = divmod(size, record.itemsize)
    if rest:
        raise damaged(where, f"PETsys' records have {record.itemsize} bytes, and the last has {rest}")
    limits.check(rows=rows)

    def read(wanted: Wanted, account: Account) -> Batches:
        for start in range(0, rows, batch_rows(3)):
            file.seek(start * record.itemsize)
            batch = _records(file.read(min(batch_rows(3), rows - start) * record.itemsize), record)
            yield {name: np.ascontiguousarray(batch[name]) for name in wanted}, (start + len(batch)) / rows

    return Table(where, list(record.names), read, rows=rows)
