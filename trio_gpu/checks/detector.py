"""The threshold and the dead blocks, as the singles show them."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..values.geometry.base import Geometry
from ..values.geometry.crystals import MOST_CRYSTALS
from ..values.hits import Hits
from ..values.pairs import added
from ..values.scanner import Scanner
from ..values.threads import slices

FEWEST_FOR_THRESHOLD, _FEWEST_FOR_HIGH_THRESHOLD = 50_000, 2000
_SPARSE_BELOW_KEV, _X_RAY_KEV = (
    120,
    55,
)  # few singles lie below the first, and a spectrum rises by itself up to the second
_DEAD_SHARE, _FEWEST_EXPECTED = 0.03, 40  # a dead block has under that share of what its neighbours lead to expect
_NEIGHBOURS, _MOST_COMPARED = 8, 4000
_EPOCH_PER_BLOCK, _FEWEST_IN_EPOCH = 300, 25_000  # sampled singles


def lowest_energy_kev(energy_kev: np.ndarray) -> float | None:
    """Where the spectrum begins. An edge that unequal gains have softened is taken at about half its height."""
    energy_kev = energy_kev[np.isfinite(energy_kev)]
    if len(energy_kev) < _FEWEST_FOR_HIGH_THRESHOLD:
        return None
    few = max(len(energy_kev) // 2000, 100)
    ranks = [len(energy_kev) // 50_000, few, 2 * few, *(int(share * len(energy_kev)) for share in (0.02, 0.04))]
    least, after_few, after_more, low, higher = np.partition(energy_kev, ranks)[ranks].tolist()
    if len(energy_kev) < FEWEST_FOR_THRESHOLD:
        return least if least > _SPARSE_BELOW_KEV else None
    is_soft = least > _X_RAY_KEV and after_few - least > 2.2 * (after_more - after_few)
    return float(np.clip(2 * low - higher, after_few, 1.25 * after_few)) if is_soft else least


def crystals_of(hits: Hits, scanner: Scanner) -> np.ndarray:
    """-1 for a hit that lies in none."""
    if "crystal" in hits.labels:
        return hits.labels["crystal"]
    crystal, reach_mm = np.empty(len(hits), np.int32), 0.1 * scanner.crystal_depth_mm
    for part in slices(len(hits), 32_768):  # to stay in the cache
        places = np.stack([hits.x_mm[part], hits.y_mm[part], hits.z_mm[part]])
        crystal[part] = scanner.geometry.crystal_at(places, reach_mm)
    return crystal


@dataclass
class Blocks:
    """A scanner's blocks, by the geometry's numbers. Those numbers may have gaps."""

    geometry: Geometry

    @cached_property
    def of_crystal(self) -> np.ndarray:
        return self.geometry.blocks(np.arange(self.geometry.count))

    @cached_property
    def live_crystals(self) -> np.ndarray:
        return np.bincount(self.of_crystal, self.geometry.efficiency)

    @cached_property
    def centres_mm(self) -> np.ndarray:
        """(block, xyz)"""
        sums = [np.bincount(self.of_crystal, axis) for axis in self.geometry.centres(np.arange(self.geometry.count))]
        return np.transpose(sums / np.maximum(np.bincount(self.of_crystal), 1))

    def nearest(self, blocks: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
        """(block, count), in no order."""
        among = among[:: 1 + len(among) // _MOST_COMPARED]
        others, count, found = self.centres_mm[among], min(count, len(among)), []
        for part in np.array_split(blocks, 1 + len(blocks) // 256):
            apart = (others**2).sum(axis=1) - 2 * self.centres_mm[part] @ others.T
            found.append(among[np.argpartition(apart, count - 1, axis=1)[:, :count]])
        return np.concatenate(found)

    def dead(self, singles: np.ndarray) -> np.ndarray:
        """Those that the scanner takes for live, but that have next to none of these counts."""
        size = self.live_crystals
        rate = added(singles, 0 * size) / np.maximum(size, 1e-9)
        if not (rate > 0).any():
            return np.empty(0, int)
        is_quiet = rate <= _DEAD_SHARE * np.median(rate[rate > 0])
        quiet = np.flatnonzero(is_quiet & (size > 0))
        if not len(quiet) or singles.max() < _FEWEST_EXPECTED:
            return np.empty(0, int)
        expected = np.quantile(rate[self.nearest(quiet, np.flatnonzero(~is_quiet), _NEIGHBOURS)], 0.25, axis=1)
        return quiet[(expected * size[quiet] >= _FEWEST_EXPECTED) & (rate[quiet] <= _DEAD_SHARE * expected)]


@dataclass
class DeadBlocks:
    """Judged in epochs, since a block can drop out during a scan. `missed` is the scan's singles that each sat out."""

    scanner: Scanner
    missed: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    _counts: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    _singles: int = 0
    _dead: np.ndarray = field(default_factory=lambda: np.empty(0, int))

    KEPT = ("missed", "_counts", "_singles", "_dead")

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(self.scanner.geometry)

    def see(self, crystal: np.ndarray, singles: int) -> None:
        """The crystals of a sample that stands for so many singles."""
        if self.scanner.geometry.count <= MOST_CRYSTALS:
            self._counts = added(self._counts, np.bincount(self.scanner.geometry.blocks(crystal[crystal >= 0])))
            self._singles += singles

    @property
    def has_enough(self) -> bool:
        """To end an epoch."""
        return self._counts.sum() >= max(_EPOCH_PER_BLOCK * int(np.count_nonzero(self._counts)), _FEWEST_IN_EPOCH)

    def end_epoch(self) -> None:
        """A block that was dead stays so until it gives singles, since the last epoch may be too short to tell."""
        if self._counts.any():
            silent = self._dead[added(self._counts, 0 * self.missed)[self._dead] == 0]
            self._dead = np.union1d(self.blocks.dead(self._counts), silent)
            self.missed = added(self.missed, self._singles * np.bincount(self._dead))
        self._counts, self._singles = self._counts[:0], 0
