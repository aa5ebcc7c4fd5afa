"""Runs of neighbouring rows that belong together."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ..values.hits import Hits, join_hits, label

_LONGEST_CARRY = 100_000


def starts_of(*keys: np.ndarray) -> np.ndarray:
    """Where each run of equal keys begins."""
    changed = np.zeros(len(keys[0]), bool)
    changed[:1] = True
    for key in keys:
        if key.strides[0]:  # an absent label never changes
            changed[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(changed)


def numbered(starts: np.ndarray, rows: int) -> np.ndarray:
    """Each row's group."""
    return np.repeat(np.arange(len(starts)), np.diff(starts, append=rows))


def cluster_starts(hits: Hits, gap_ps: float) -> np.ndarray:
    """Of hits in time order: where each begins that follows the one before by more than the gap."""
    begins = np.ones(len(hits), bool)
    begins[1:] = np.diff(hits.time_ps).view(np.uint64) > gap_ps
    begins[starts_of(label(hits, "run"))] = True
    return np.flatnonzero(begins)


@dataclass
class WholeClusters:
    """Passes hits on in blocks that end at a gap. Only a burst of a hundred thousand hits is ever cut."""

    gap_ps: float
    _carried: list[Hits] = field(default_factory=list)

    KEPT = ("_carried",)

    def push(self, blocks: Iterable[Hits], ends: bool) -> Iterator[Hits]:
        for block in filter(len, blocks):
            hits = join_hits([*self._carried, block])
            last = int(cluster_starts(hits, self.gap_ps)[-1])
            if len(hits) - last > _LONGEST_CARRY:
                last = len(hits) - 4  # four on either side are enough to know that neither is a triple
            self._carried = [hits[last:]]
            if last:
                yield hits[:last]
        if ends and self._carried:
            yield self._carried.pop()
