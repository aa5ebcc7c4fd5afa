"""A small scan, from its singles to the three-photon fraction."""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from ..simulation import Cylinder
from ..values.image import Ratio
from ..values.scanner import Scanner
from ..workflows.ratios import ratio_files
from ..workflows.scans import simulate_scan

TRUE_FRACTION = 0.2
MOST_SIGMAS_APART = 0.05  # between two backends' maps, as the root mean square over the voxels
MOST_SIGMAS_OFF = 5.0  # between a backend's fraction and the truth
_PHANTOM_MM = (25, 50)  # the water's radius and length
_DECAYS = 16_000


class SmallScan(NamedTuple):
    singles: Any  # an Arrow table
    mu_map: Any


class Fitted(NamedTuple):
    ratio: Ratio
    seconds: float

    @property
    def sigmas_off(self) -> float:
        """How far the whole's fraction is from the truth, in its standard errors."""
        whole = self.ratio.regions[0]
        return abs(whole.fraction - TRUE_FRACTION) / whole.sigma


def small_scan(backend: str) -> SmallScan:
    """Simulate it. The scanner is long and its crystals are deep, so that few decays give enough triples for a map."""
    ring: dict[str, Any] = {"radius_mm": 200, "length_mm": 800, "rings": 160, "crystals_per_ring": 250}
    crystals: dict[str, Any] = {"block_around": 10, "block_along": 10, "crystal_depth_mm": 30}
    scanner = Scanner(**ring, **crystals, energy_fwhm_at_511=0.1, intrinsic_mbq=0.3)
    scan = simulate_scan(
        Cylinder(*_PHANTOM_MM),
        scanner,
        activity_mbq=2,
        seconds=_DECAYS / 2e6,
        water_cylinder=_PHANTOM_MM,
        three_photon_fraction=TRUE_FRACTION,
        truth=False,
        backend=backend,
    )
    return SmallScan(scan.to_arrow(), scan.mu_map())


def fitted(scan: SmallScan, backend: str, threads: int | None = None) -> Fitted:
    start = time.perf_counter()
    options: dict[str, Any] = {"fov_mm": (80, 80, 80), "voxel_mm": 8, "backend": backend, "threads": threads}
    ratio = ratio_files(scan.singles, mu_map=scan.mu_map, **options)
    return Fitted(ratio, time.perf_counter() - start)


def sigmas_apart(first: Ratio, second: Ratio) -> float:
    """Return the difference of two maps in the first one's standard errors, as the root mean square over the voxels.

    If the whole's fractions are further apart than that, their difference is returned instead. It is infinite if the
    maps do not have values in nearly the same voxels.
    """
    one, other = first.fraction.data, second.fraction.data
    if one.shape != other.shape:
        return math.inf
    in_both = np.isfinite(one) & np.isfinite(other)
    if in_both.sum() <= 0.99 * (np.isfinite(one) | np.isfinite(other)).sum():
        return math.inf
    voxels = np.sqrt(np.mean(((one - other) / first.sigma.data)[in_both] ** 2))
    whole = abs(first.regions[0].fraction - second.regions[0].fraction) / first.regions[0].sigma
    return float(np.max([voxels, whole]))
