"""Put hits in order, in bounded memory: as they stream if they nearly are, and else through the disk."""

import io
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO

import numpy as np

from ..values.hits import Hits, from_columns, join_hits, label
from ..values.progress import checkpoint

RUN_ROWS = 1_000_000  # sorted in memory at a time
_MOST_HELD_RUNS = 4  # a stream may hold this many times as much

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
    return hits if (minor[1:] >= minor[:-1]).all() else hits[np.argsort(minor, kind="stable")]


def _count_below(hits: Hits, names: Sequence[str], bound: Key) -> int:
    """Of sorted hits."""
    low, high = 0, len(hits)
    for key, value in zip(_keys(hits, names), bound, strict=True):
        equal = key[low:high]
        if not equal.strides[0]:  # an absent label is zero throughout
            low, high = (low, high) if value == 0 else (high, high) if value > 0 else (low, low)
            continue
        typed = np.array(value).astype(key.dtype)
        low, high = low + int(equal.searchsorted(typed)), low + int(equal.searchsorted(typed, "right"))
    return low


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
        return tuple(int(key[-1]) for key in _keys(self.rows, names))

    def take_below(self, names: Sequence[str], bound: Key | None) -> Hits:
        cut = len(self.rows) if bound is None else _count_below(self.rows, names, bound)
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


def _gathered(batches: Iterator[Hits]) -> Hits | None:
    held, rows = [], 0
    for batch in batches:
        held.append(batch)
        if (rows := rows + len(batch)) >= RUN_ROWS:
            break
    return join_hits(held) if rows else None


def sorted_blocks(batches: Iterable[Hits], names: Sequence[str]) -> Iterator[Hits]:
    """The same hits, stably sorted, in blocks that never part equal keys."""
    batches = iter(batches)
    hits = _gathered(batches)
    if hits is not None and len(hits) < RUN_ROWS:
        hits = in_order(hits, names)
        yield hits
    elif hits is not None:
        with tempfile.TemporaryFile(prefix="trio-sort-") as file:
            runs = []
            while hits is not None:
                runs.append(_Run(file, in_order(hits, names)))
                del hits  # before the next is gathered
                hits = _gathered(batches)
            yield from _merge(runs, names)


@dataclass(frozen=True)
class Span:
    """The least and the greatest (run, time) of one batch."""

    low: Key
    high: Key
    rows: int
    falls: bool = False  # its stamps go far back somewhere


def span_of(time_ps: np.ndarray, run: np.ndarray | None) -> Span:
    if run is None or not _varies(run):
        only = 0 if run is None else int(run[0])
        low, high = int(time_ps.min()), int(time_ps.max())
        falls = np.diff(time_ps[:: 1 + len(time_ps) // 1000], append=time_ps[-1]).min() < -0.05 * (high - low)
        return Span((only, low), (only, high), len(time_ps), bool(falls))
    first, last = int(run.min()), int(run.max())
    return Span((first, int(time_ps[run == first].min())), (last, int(time_ps[run == last].max())), len(time_ps))


def _safe_bounds(spans: Sequence[Span], slack_ps: int) -> list[Key | None]:
    """After each batch, the key below which no later batch has a hit."""
    bounds: list[Key | None] = [None]
    for span in spans[:0:-1]:
        low = (span.low[0], span.low[1] - slack_ps)
        bounds.append(min(low, bounds[-1] or low))
    return bounds[::-1]


def can_stream(spans: Sequence[Span]) -> bool:
    """Whether the hits that wait for earlier ones always fit in memory."""
    waiting: list[Span] = []
    for span, bound in zip(spans, _safe_bounds(spans, 0), strict=False):
        waiting = [each for each in [*waiting, span] if bound and each.high >= bound]
        if len(waiting) > 1 and sum(each.rows for each in waiting) > _MOST_HELD_RUNS * RUN_ROWS:
            return False
    return True


def nearly_in_time(batches: Iterable[Hits], slack_ps: int) -> Iterator[Hits]:
    """Of one run's hits, which were in order before each moved by up to `slack_ps`."""
    held: list[Hits] = []
    for batch in filter(len, batches):
        hits = in_order(join_hits([*held, batch]), BY_TIME)
        cut = int(hits.time_ps.searchsorted(hits.time_ps[-1] - 2 * slack_ps))
        held = [hits[cut:]]
        yield hits[:cut]
    yield from held


def streamed_in_time(batches: Iterable[Hits], spans: Sequence[Span], slack_ps: int) -> Iterator[Hits]:
    """Blocks in the order of run and time. `spans` describes the batches, give or take `slack_ps`."""
    held: list[Hits] = []
    for batch, bound in zip(batches, _safe_bounds(spans, slack_ps), strict=False):
        hits = in_order(join_hits([*held, batch]), BY_TIME)
        cut = len(hits) if bound is None else _count_below(hits, BY_TIME, bound)
        held = [hits[cut:]] if cut < len(hits) else []
        if cut:
            yield hits[:cut]
