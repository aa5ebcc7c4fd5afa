"""A block that has recorded a single records no other for a while. What it misses does not prolong that."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..values.hits import Hits
from ..values.scanner import Scanner


def recorded(block: np.ndarray, time_ps: np.ndarray, dead_ps: int) -> np.ndarray:
    """Which of these singles, in time order, find their block live."""
    order = np.argsort(block, kind="stable")
    # One clock for all blocks, on which any longer wait, and the step to the next block, is one dead time.
    waits = np.where(np.diff(block[order]) == 0, np.minimum(np.diff(time_ps[order]), dead_ps), dead_ps)
    clock, live = np.concatenate([[0], np.cumsum(waits)]), np.concatenate([[True], waits == dead_ps, [True]])
    latest = np.flatnonzero(live[:-1] & ~live[1:])
    while len(latest):
        following = clock.searchsorted(clock[latest] + dead_ps)
        latest = following[~live[following]]
        live[latest] = True
    kept = np.empty(len(block), bool)
    kept[order] = live[: len(block)]
    return kept


def after_dead_time(blocks: Iterable[tuple[Hits, int]], scanner: Scanner) -> Iterator[tuple[Hits, int]]:
    """Of hits in time order, each batch with a number that passes through."""
    dead_ps = round(1000 * scanner.dead_time_ns)
    busy, since_ps = np.empty((2, 0), np.int64)  # the blocks that may still be dead, and when each recorded
    for hits, reached in blocks:
        if dead_ps and len(hits):
            block, time_ps = np.r_[busy, scanner.geometry.blocks(hits.labels["crystal"])], np.r_[since_ps, hits.time_ps]
            kept = recorded(block, time_ps, dead_ps)
            hits, recent = hits[kept[len(busy) :]], kept & (time_ps > time_ps[-1] - dead_ps)
            busy, since_ps = block[recent], time_ps[recent]
        yield hits, reached
