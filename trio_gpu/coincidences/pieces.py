"""Cut a stream of singles into pieces that can be sorted apart, without copying their bulk."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ..values.hits import Hits, join_hits, label
from .groups import starts_of

_MOST_COPIED = 4096  # singles. A block of so few is quicker to copy than to sort as two pieces


class Piece(NamedTuple):
    """Each single of the stream is the `own` of one piece. The others are there as its surroundings."""

    hits: Hits
    own: slice


def _first_after(hits: Hits, time_ps: int) -> int:
    return int(hits.time_ps.searchsorted(min(max(time_ps, -(2**63) + 1), 2**63 - 1), "right"))


def by_run(blocks: Iterable[Hits]) -> Iterator[tuple[int, Hits]]:
    for hits in filter(len, blocks):
        run = label(hits, "run")
        starts = [0] if run[0] == run[-1] else starts_of(run).tolist()
        for start, stop in zip(starts, [*starts[1:], len(hits)], strict=True):
            yield int(run[start]), hits[start:stop]


@dataclass
class Pieces:
    """The end of one block and the start of the next are joined into a small piece of their own."""

    _tail: Hits | None = None
    _waiting: int = 0  # the first single of the tail that has not had its turn
    _run: int = 0

    KEPT = ("_tail", "_waiting", "_run")

    def _rest(self) -> Iterator[Piece]:
        tail, waiting, self._tail, self._waiting = self._tail, self._waiting, None, 0
        if tail is not None:
            yield Piece(tail, slice(waiting, len(tail)))

    def _cut(self, hits: Hits, before_ps: int, after_ps: int) -> Iterator[Piece]:
        tail, waiting, first, last = self._tail, self._waiting, int(hits.time_ps[0]), int(hits.time_ps[-1])
        if tail is not None and last - first > before_ps + after_ps and len(hits) > _MOST_COPIED:
            own = _first_after(hits, first + before_ps)
            seam = join_hits([tail, hits[: _first_after(hits, first + before_ps + after_ps)]])
            yield Piece(seam, slice(waiting, len(tail) + own))
            waiting = own
        elif tail is not None:
            hits = join_hits([tail, hits])
        ready = max(waiting, _first_after(hits, last - after_ps - 1))
        if ready > waiting:
            yield Piece(hits, slice(waiting, ready))
        kept = _first_after(hits, int(hits.time_ps[ready]) - before_ps - 1)
        self._tail, self._waiting = hits[kept:], ready - kept

    def push(self, blocks: Iterable[Hits], ends: bool, before_ps: int, after_ps: int) -> Iterator[Piece]:
        """Each own single has all others from `before_ps` earlier to `after_ps` later in its piece."""
        for run, hits in by_run(blocks):
            if run != self._run:
                yield from self._rest()
            self._run = run
            yield from self._cut(hits, before_ps, after_ps)
        if ends:
            yield from self._rest()
