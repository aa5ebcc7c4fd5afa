"""The chance that a decay's photons all reach the crystals, by its place in the scanner."""

from functools import lru_cache

import numpy as np

from ..physics import detector
from ..physics.decay import isotropic, three_photons
from ..values.grid import Grid
from ..values.scanner import Scanner
from .coverage import coverage_at_nodes, coverage_on, ripple_at_nodes
from .gaps import ripple_at

_DECAYS, _RADII, _HEIGHTS = 100_000, 13, 513


@lru_cache(maxsize=2)
def _directions(scanner: Scanner, threshold_kev: float, photons: int) -> np.ndarray:
    """(xyz, photon, decay), of those among _DECAYS whose photons are all above the threshold."""
    rng = np.random.default_rng(0)
    if photons == 2:
        return isotropic(rng, _DECAYS)[:, None] * np.array([[1], [-1]])
    direction, energy = three_photons(rng, _DECAYS)
    return direction[..., (detector.smear_energy(rng, scanner, energy) > threshold_kev).all(axis=0)]


@lru_cache(maxsize=8)
def _coverage(scanner: Scanner, threshold_kev: float, photons: int, backend: str) -> np.ndarray:
    """At the nodes, less its ripple."""
    coverage = coverage_at_nodes(scanner, _directions(scanner, threshold_kev, photons), backend)
    return coverage / ripple_at_nodes(scanner, backend) if photons == 2 else coverage


def ripple(scanner: Scanner, grid: Grid, photons: int, backend: str) -> np.ndarray | float:
    """Three photons do not line up, and see the gaps only on average."""
    if photons != 2 or scanner.geometry.is_gapless:
        return 1.0
    x, y, z = _from_centre_mm(scanner, grid)
    return ripple_at(scanner, x, y[:, None], z, grid.voxel_mm / 12**0.5, backend)


def _from_centre_mm(scanner: Scanner, grid: Grid) -> list[np.ndarray]:
    return [grid.axis_mm(axis) - middle for axis, middle in enumerate(scanner.geometry.envelope.centre_mm)]


@lru_cache(maxsize=8)
def _table(scanner: Scanner, threshold_kev: float, photons: int) -> np.ndarray:
    """(radius, z) of a gapless ring. One fixed sample of decays serves every place, so it is smooth."""
    x, y, along = np.ascontiguousarray(_directions(scanner, threshold_kev, photons), np.float32)
    flat = np.sqrt(np.maximum(x * x + y * y, 1e-30))
    outward, sideways2, slope = x / flat, (y / flat) ** 2, along / flat
    half = scanner.length_mm / 2
    z, table = np.linspace(-half, half, _HEIGHTS, dtype=np.float32), np.zeros((_RADII, _HEIGHTS))
    for k, radius in enumerate(np.linspace(0, scanner.radius_mm, _RADII).tolist()):
        to_wall = np.sqrt(np.maximum(scanner.radius_mm**2 - radius**2 * sideways2, 0)) - radius * outward
        rise = slope * to_wall
        # A decay registers for just those z between `low` and `high`.
        low, high = -half - rise.min(axis=0), half - rise.max(axis=0)
        ever = low < high
        table[k] = np.sort(low[ever]).searchsorted(z) - np.sort(high[ever]).searchsorted(z)
    return (table + table[:, ::-1]) / (2 * _DECAYS)


def sensitivity(scanner: Scanner, threshold_kev: float, grid: Grid, photons: int, backend: str) -> np.ndarray:
    """A (z, y, x) volume. It is zero outside the bore, and where it is under 2% of its peak."""
    table = _table(scanner, threshold_kev, photons)
    radii, heights = np.linspace(0, scanner.radius_mm, _RADII), np.linspace(-0.5, 0.5, _HEIGHTS) * scanner.length_mm
    x, y, z = _from_centre_mm(scanner, grid)
    by_z = np.array([np.interp(z, heights, row, left=0, right=0) for row in table]).T
    radius = np.hypot(x, y[:, None])
    volume = np.empty(grid.shape[::-1], np.float32)
    for plane, profile in zip(volume, by_z, strict=True):
        plane[...] = np.interp(radius, radii, profile, right=0)
    peak = table.max()
    if not scanner.geometry.is_gapless:
        coverage = _coverage(scanner, threshold_kev, photons, backend)
        volume *= coverage_on(grid, scanner, coverage)
        peak *= np.median(coverage)
    volume[volume < 0.02 * peak] = 0
    volume *= ripple(scanner, grid, photons, backend)
    return volume
