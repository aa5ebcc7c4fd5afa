"""The chance that a decay's photons all reach the crystals, by its place in the scanner."""

from functools import lru_cache

import numpy as np

from ..physics import detector
from ..physics.decay import isotropic, three_photons
from ..values.grid import Grid
from ..values.scanner import Scanner

_DECAYS, _RADII, _HEIGHTS = 100_000, 13, 513


@lru_cache(maxsize=8)
def _table(scanner: Scanner, threshold_kev: float, photons: int) -> np.ndarray:
    """(radius, z) on an even grid. One fixed sample of decays serves every place, so it is smooth."""
    rng = np.random.default_rng(0)
    if photons == 2:
        direction = isotropic(rng, _DECAYS)[:, None] * np.array([[1], [-1]])
    else:
        direction, energy = three_photons(rng, _DECAYS)
        direction = direction[..., (detector.smear_energy(rng, scanner, energy) > threshold_kev).all(axis=0)]
    half = scanner.length_mm / 2
    z, table = np.linspace(-half, half, _HEIGHTS), np.zeros((_RADII, _HEIGHTS))
    for k, radius in enumerate(np.linspace(0, scanner.radius_mm * (1 - 1e-9), _RADII)):
        rise = direction[2] * detector.flight_to_radius(np.array([radius, 0, 0]), direction, scanner.radius_mm)
        # A decay registers for just those z between `low` and `high`.
        low, high = -half - rise.min(axis=0), half - rise.max(axis=0)
        ever = low < high
        table[k] = np.sort(low[ever]).searchsorted(z) - np.sort(high[ever]).searchsorted(z)
    return (table + table[:, ::-1]) / (2 * _DECAYS)


def sensitivity(scanner: Scanner, threshold_kev: float, grid: Grid, photons: int = 3) -> np.ndarray:
    """A (z, y, x) volume. It is zero outside the bore, and where it is under 2% of its peak."""
    table = _table(scanner, threshold_kev, photons)
    radii, heights = np.linspace(0, scanner.radius_mm, _RADII), np.linspace(-0.5, 0.5, _HEIGHTS) * scanner.length_mm
    by_z = np.array([np.interp(grid.axis_mm(2), heights, row, left=0, right=0) for row in table]).T
    radius = np.hypot(grid.axis_mm(0), grid.axis_mm(1)[:, None])
    volume = np.empty(grid.shape[::-1], np.float32)
    for plane, profile in zip(volume, by_z, strict=True):
        plane[...] = np.interp(radius, radii, profile, right=0)
    volume[volume < 0.02 * table.max()] = 0
    return volume
