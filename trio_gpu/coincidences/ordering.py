"""Put hits in order, in bounded memory: as they stream if they nearly are, and else through the disk."""

import io
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import IO

import numpy as np

from ..values.errors import InputError
from ..values.hits import Hits, from_columns, join_hits, label
from ..values.progress import checkpoint
from ..values.state import Backlog

RUN_ROWS = 1_000_000  # sorted in memory at a time
_MOST_HELD_RUNS = 4  # a stream may hold back this many times as much
_FEWEST_LATE = 8  # fewer may be stray stamps, and are no reason to hold back more

BY_TIME = ("run", "time_ps")  # threads share one clock
BY_ID = ("run", "thread", "event")
Key = tuple[int, ...]


def _keys(hits: Hits, names: Sequence[str]) -> list[np.ndarray]:
    return [hits.time_ps if name == "time_ps" else label(hits, name) for name in names]


def _varies(key: np.ndarray) -> bool:
    return bool(key.strides[0]) and len(key) > 0 and bool((key != key[0]).any())


def in_order(hits: Hits, names: Sequence[str]) -> Hits:
    """Stably sorted. Hits that are in order already are not copied."""
    *major, minor = _keys(hits, names)
    major = list(filter(_varies, major))
    if major:
        return hits[np.lexsort([minor, *major[::-1]])]
    is_sorted = hits.is_in_time_order if minor is hits.time_ps else (minor[1:] >= minor[:-1]).all()
    return hits if is_sorted else hits[np.argsort(minor, kind="stable")]


def _key_at(hits: Hits, names: Sequence[str], row: int) -> Key:
    return tuple(int(key[row]) for key in _keys(hits, names))


def _rows_with(hits: Hits, names: Sequence[str], bound: Key) -> slice:
    """Of sorted hits, those with this key."""
    low, high = 0, len(hits)
    for key, value in zip(_keys(hits, names), bound, strict=True):
        equal = key[low:high]
        if not equal.strides[0]:  # an absent label is zero throughout
            low, high = (low, high) if value == 0 else (high, high) if value > 0 else (low, low)
            continue
        typed = np.array(value).astype(key.dtype)
        low, high = low + int(equal.searchsorted(typed)), low + int(equal.searchsorted(typed, "right"))
    return slice(low, high)


class _Run:
    """A sorted stretch of the temporary file, column after column, and its next rows."""

    def __init__(self, file: IO[bytes], hits: Hits) -> None:
        self._file, self._done, self.unread = file, 0, len(hits)
        self._columns: dict[str, tuple[int, np.dtype]] = {}
        try:
            file.seek(0, io.SEEK_END)
            for name, column in hits.columns().items():
                self._columns[name] = file.tell(), column.dtype
                file.write(np.ascontiguousarray(column).data)
            file.flush()
        except OSError as error:
            raise OSError(error.errno, f"{error.strerror} while sorting; set TMPDIR", tempfile.gettempdir()) from error
        self.rows = self._read(0)

    def _read(self, count: int) -> Hits:
        columns = {}
        for name, (start, kind) in self._columns.items():
            self._file.seek(start + self._done * kind.itemsize)
            columns[name] = np.frombuffer(self._file.read(count * kind.itemsize), kind)
        self._done, self.unread = self._done + count, self.unread - count
        return from_columns(columns)

    def load(self, count: int) -> None:
        self.rows = join_hits([self.rows, self._read(min(count, self.unread))])

    def last_key(self, names: Sequence[str]) -> Key:
        return _key_at(self.rows, names, -1)

    def take_below(self, names: Sequence[str], bound: Key | None) -> Hits:
        cut = len(self.rows) if bound is None else _rows_with(self.rows, names, bound).start
        taken, self.rows = self.rows[:cut], self.rows[cut:]
        return taken


def _merge(runs: list[_Run], names: Sequence[str]) -> Iterator[Hits]:
    block = max(RUN_ROWS // 2 // len(runs), 16)
    held: list[Hits] = []
    bound = None
    while True:
        checkpoint()
        for run in runs:
            if run.unread and (len(run.rows) < block // 2 or run.last_key(names) == bound):
                run.load(block)
        # No run can still bring a key below the least of the last keys that are loaded.
        bound = min((run.last_key(names) for run in runs if run.unread), default=None)
        held += [taken for run in runs if len(taken := run.take_below(names, bound))]
        if held and (bound is None or sum(map(len, held)) >= RUN_ROWS // 4):
            yield in_order(join_hits(held), names)
            held = []
        if bound is None:
            return


def gathered(blocks: Iterable[Hits], fewest: int) -> Iterator[Hits]:
    """The same hits, in blocks of at least so many but for the last."""
    held, rows = Backlog(), 0
    for block in blocks:
        held.append(block)
        if (rows := rows + len(block)) >= fewest:
            del block  # so that no part stays in memory beside the whole
            yield held.taken()
            rows = 0
    if rows:
        yield held.taken()


def sorted_blocks(batches: Iterable[Hits], names: Sequence[str]) -> Iterator[Hits]:
    """The same hits, stably sorted, in blocks that never part equal keys."""
    batches = gathered(batches, RUN_ROWS)
    hits = next(batches, None)
    if hits is not None and len(hits) < RUN_ROWS:
        hits = in_order(hits, names)
        yield hits
    elif hits is not None:
        with tempfile.TemporaryFile(prefix="trio-sort-") as file:
            runs = []
            while hits is not None:
                runs.append(_Run(file, in_order(hits, names)))
                del hits  # before the next is gathered
                hits = next(batches, None)
            yield from _merge(runs, names)


def most_held_rows() -> int:
    return _MOST_HELD_RUNS * RUN_ROWS


class OutOfOrder(Exception):
    """A file that was read as a stream is in too much disorder for that, and must be read again."""


@dataclass
class HoldBack:
    """Orders a stream by holding back its last `rows` hits. Its blocks never part equal keys.

    A hit that comes later still is counted in `late` and left out, and more are then held back. If it `is_strict`, such
    a hit raises `OutOfOrder` instead.
    """

    names: Sequence[str]
    rows: int
    is_strict: bool = False
    late: int = 0
    _held: Backlog = field(default_factory=Backlog)  # each stretch is sorted, and wholly before the next
    _given_up_to: Key | None = None

    KEPT = ("rows", "late", "_held", "_given_up_to")

    def _hold_at_least(self, rows: int) -> None:
        if not self.is_strict:
            self.rows = max(self.rows, min(rows, most_held_rows()))

    def _in_time(self, hits: Hits) -> Hits:
        late = 0 if self._given_up_to is None else _rows_with(hits, self.names, self._given_up_to).stop
        if late and self.is_strict:
            raise OutOfOrder
        if late >= _FEWEST_LATE:
            self._hold_at_least(4 * self.rows)
        self.late += late
        return hits[late:] if late else hits

    def _merge_in(self, hits: Hits) -> None:
        """Only the rows that interleave are copied."""
        held, first, overtaken = self._held, _key_at(hits, self.names, 0), list[Hits]()
        while held and _key_at(held[-1], self.names, -1) >= first:
            last = held.pop()
            cut = _rows_with(last, self.names, first).start
            overtaken.insert(0, last[cut:])
            held += [last[:cut]] * bool(cut)
        if overtaken:
            among = _rows_with(hits, self.names, _key_at(overtaken[-1], self.names, -1)).stop
            held.append(in_order(join_hits([*overtaken, hits[:among]]), self.names))
            hits = hits[among:]
            self._hold_at_least(4 * min(sum(map(len, overtaken)), among * _FEWEST_LATE))
        held += [hits] * bool(len(hits))

    def _given(self, rows: int) -> Iterator[Hits]:
        """About so many of the first stretch's rows."""
        first = self._held[0]
        cut = (
            len(first) if rows >= len(first) else _rows_with(first, self.names, _key_at(first, self.names, rows)).start
        )
        if cut:
            self._held[:1] = [first[cut:]] * (cut < len(first))
            self._given_up_to = _key_at(first, self.names, cut - 1)
            yield first[:cut]
        elif len(first) > 2 * most_held_rows():
            raise InputError(f"{len(first):,} hits in a row have the same {' and '.join(self.names)}", "body")

    def push(self, blocks: Iterable[Hits], ends: bool) -> Iterator[Hits]:
        for block in filter(len, blocks):
            if len(hits := self._in_time(in_order(block, self.names))):
                self._merge_in(hits)
            while self._held and self._held.rows - len(self._held[0]) >= self.rows:
                yield from self._given(len(self._held[0]))
            if self._held.rows > self.rows + RUN_ROWS:
                yield from self._given(self._held.rows - self.rows)
        while ends and self._held:
            yield from self._given(len(self._held[0]))
        if self._held.rows > 1.25 * self.rows:  # what waits for the next push may have to be stored
            yield from self._given(self._held.rows - self.rows)


@dataclass
class DiskSort:
    """Orders hits that come in any order. It gives none before the last has come, so it takes a single push."""

    names: Sequence[str]
    late = 0

    def push(self, blocks: Iterable[Hits], ends: bool) -> Iterator[Hits]:
        assert ends
        return sorted_blocks(blocks, self.names)
