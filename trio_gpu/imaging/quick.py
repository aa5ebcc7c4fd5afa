"""A histogram that grows with a scan."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..values.grid import Grid
from ..values.scanner import Scanner

_MOST_FITTED_VOXELS = 1_000_000
_CORE, _WIDER = (0.1, 0.9), 2.0  # the field is so much wider than those quantiles, beyond which lie accidentals
_LEAST_FIELD_MM = 80.0


def fitted_grid(position_mm: np.ndarray, voxel_mm: float, scanner: Scanner) -> Grid:
    """Around the events. Its voxels are doubled until it is small enough to be sent often."""
    low, high = np.quantile(position_mm, _CORE, axis=0) if len(position_mm) else np.zeros((2, 3))
    middle, half = (low + high) / 2, np.maximum(_WIDER * (high - low), _LEAST_FIELD_MM) / 2
    low, high = np.clip([middle - half, middle + half], *scanner.geometry.envelope.bore_bounds_mm)
    while np.prod((high - low) / voxel_mm + 1) > _MOST_FITTED_VOXELS:
        voxel_mm *= 2
    centre_mm = np.rint((low + high) / 2 / voxel_mm) * voxel_mm
    return Grid.covering(np.maximum(high - low, voxel_mm).tolist(), voxel_mm, centre_mm.tolist())


@dataclass(frozen=True, eq=False)
class Histogram:
    """`counts` is (x, y, z). `events` are those that were seen, within the grid or not."""

    grid: Grid
    counts: np.ndarray
    events: int = 0
    inside: int = 0

    @classmethod
    def empty(cls, grid: Grid) -> "Histogram":
        return cls(grid, np.zeros(grid.shape, np.float32))

    def plus(self, stretches: Iterable[tuple[np.ndarray, float]]) -> "Histogram":
        """Of places, and the weight of each."""
        counts, events, inside = self.counts.copy(), self.events, self.inside
        for position_mm, weight in stretches:
            voxel = (self.grid.in_voxels(position_mm[self.grid.holds(position_mm)]) + 0.5).astype(int)
            np.add.at(counts.reshape(-1), np.ravel_multi_index(tuple(voxel.T), self.grid.shape), np.float32(weight))
            events, inside = events + len(position_mm), inside + len(voxel)
        return Histogram(self.grid, counts, events, inside)
