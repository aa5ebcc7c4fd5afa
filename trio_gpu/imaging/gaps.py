"""The fine ripple that gaps leave in the acceptance for pairs.

A pair needs a crystal at both ends of one line. Where gaps face gaps, they take the same lines away and more pairs are
left; a few mm aside, gaps face crystals. MLEM would magnify that into rings. So the lines between all the crystals are
counted, once across the axis and once along it. The ripple is their density over its own smooth trend.
"""

import math
from functools import lru_cache

import numpy as np
import scipy

from ..backends.numpy_kernels.emission import BEND_SIGMA
from ..physics.body import AIR
from ..values.errors import InputError
from ..values.grid import Grid
from ..values.scanner import ELECTRON_KEV, Scanner
from .activity import Activity
from .monte_carlo import MonteCarlo
from .options import ImageOptions
from .samples import Acquired

_DECAYS = 1_500_000
_ANGLES, _MOST_PLACES = 192, 1500
_BINS_PER_RADIUS = 256
_TREND_SIGMA_BINS = _BINS_PER_RADIUS / 10  # half the way between two of coverage.py's nodes
_SHARES = 0.5 * np.linspace(0, 1, 33) ** 2  # of a line's length, from its middle
_RADII = np.linspace(0, 0.99, 48) ** 2  # over the scanner's radius


@lru_cache(maxsize=2)
def _photopeak_hits_mm(scanner: Scanner, backend: str) -> np.ndarray:
    """(xyz, n), from the scanner's centre. Beside a gap there are fewer, since scattered photons escape into it."""
    centre_mm, radius_mm = scanner.geometry.envelope.centre_mm, scanner.radius_mm
    source = Grid.covering((radius_mm / 2, radius_mm / 2, scanner.length_mm / 2), radius_mm / 8, centre_mm)
    lowest_kev = max(ELECTRON_KEV - 3 * scanner.energy_eta * ELECTRON_KEV**0.5, 100)
    monte_carlo = MonteCarlo(Acquired(scanner), AIR, lowest_kev, ImageOptions(backend=backend))
    hits_mm = monte_carlo.hits_mm(Activity([(np.ones(source.shape[::-1]), source)]), _DECAYS)
    if not hits_mm.size:
        raise InputError("the scanner records no 511 keV photon from its middle, so it sees no pairs", "scanner")
    return hits_mm - np.array(centre_mm, np.float32)[:, None]


def _merged(places: np.ndarray, cell_mm: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the crystals that hits at these (axis, n) places show: their places, and their relative efficiency."""
    while True:
        cells = ((places - places.min(axis=1, keepdims=True)) // cell_mm).astype(int)
        _, group = np.unique(np.ravel_multi_index(tuple(cells), cells.max(axis=1) + 1), return_inverse=True)
        if group.max() < _MOST_PLACES:
            hits = np.bincount(group)
            return np.array([np.bincount(group, each) for each in places]) / hits, hits / hits.mean()
        cell_mm *= 1.5


def _binned(row: np.ndarray | int, place: np.ndarray, weight: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Each weight is shared between the two columns beside its place, or dropped if that is beyond them."""
    within = (place >= 0) & (place < shape[1] - 1)
    flat, share, weight = (row * shape[1] + place.astype(int))[within], place[within] % 1, weight[within]
    size = math.prod(shape)
    return (np.bincount(flat, weight * (1 - share), size) + np.bincount(flat + 1, weight * share, size)).reshape(shape)


@lru_cache(maxsize=2)
def _sinogram(scanner: Scanner, backend: str) -> np.ndarray:
    """(angle, distance from the axis): the lines between the crystals."""
    (x, y), efficiency = _merged(_photopeak_hits_mm(scanner, backend)[:2], scanner.geometry.crystal_mm.width / 2)
    a, b = np.triu_indices(len(x), 1)
    row = np.rint(np.arctan2(x[a] - x[b], y[b] - y[a]) / np.pi * _ANGLES).astype(int) % _ANGLES
    normal = np.pi * row / _ANGLES
    distance_mm = ((x[a] + x[b]) * np.cos(normal) + (y[a] + y[b]) * np.sin(normal)) / 2
    # Two crystals of a ring share a solid angle that goes with the length of their chord.
    weight = efficiency[a] * efficiency[b] * np.hypot(x[a] - x[b], y[a] - y[b])
    place = (distance_mm / scanner.radius_mm + 1) * _BINS_PER_RADIUS + 1
    return _binned(row, place, weight, (_ANGLES, 2 * _BINS_PER_RADIUS + 3))[:, 1:-1]


def _heights_mm(scanner: Scanner) -> np.ndarray:
    bin_mm = scanner.radius_mm / _BINS_PER_RADIUS
    half = math.ceil(scanner.length_mm / 2 / bin_mm)
    return bin_mm * np.arange(-half, half + 1)


def _lines_by_height(scanner: Scanner, z: np.ndarray, efficiency: np.ndarray) -> np.ndarray:
    """(share, height): the lines between rings at these z, each by its height at that share from its middle."""
    heights, rise = _heights_mm(scanner), (z[:, None] - z).ravel()
    middle = (z[:, None] + z).ravel() / 2
    weight = np.outer(efficiency, efficiency).ravel() / (1 + (rise / (2 * scanner.radius_mm)) ** 2) ** 2
    places = ((middle + share * rise - heights[0]) / (heights[1] - heights[0]) for share in _SHARES)
    return np.vstack([_binned(0, place, weight, (1, len(heights))) for place in places])


@lru_cache(maxsize=2)
def _axial_lines(scanner: Scanner, backend: str) -> np.ndarray:
    """(2, radius, height): the lines through each place, in this scanner and in one as long with no gaps."""
    cell_mm = max(scanner.geometry.crystal_mm.height / 2, scanner.length_mm / 400)
    (z,), efficiency = _merged(_photopeak_hits_mm(scanner, backend)[2:], cell_mm)
    even = np.linspace(z.min(), z.max(), len(z))
    by_share = np.array([_lines_by_height(scanner, *rings) for rings in ((z, efficiency), (even, np.ones(len(z))))])
    angle, radius = (np.arange(64) + 0.5) * np.pi / 128, _RADII[:, None]
    share = radius * np.cos(angle) / (2 * np.sqrt(1 - (radius * np.sin(angle)) ** 2))
    mixing = np.array([np.interp(share, _SHARES, row).mean(axis=1) for row in np.eye(len(_SHARES))])
    return mixing.T @ by_share


def _sharp_and_trend(lines: np.ndarray, scanner: Scanner, crystal_mm: float, blur_mm: float) -> list[np.ndarray]:
    """Smoothed along the last axis: as widely as a line is, and widely enough to lose the ripple."""
    sigma_mm = math.hypot(crystal_mm / 12**0.5, BEND_SIGMA * scanner.radius_mm / 2, blur_mm)
    sigma = min(sigma_mm / scanner.radius_mm * _BINS_PER_RADIUS, _TREND_SIGMA_BINS)
    floor = 0.01 * lines.mean(axis=(-2, -1), keepdims=True) + 1e-20  # so that there is no ripple where no lines pass
    return [scipy.ndimage.gaussian_filter1d(lines, each) + floor for each in (sigma, _TREND_SIGMA_BINS)]


def _across(scanner: Scanner, x: np.ndarray, y: np.ndarray, blur_mm: float, backend: str) -> np.ndarray:
    sharp, trend = _sharp_and_trend(_sinogram(scanner, backend), scanner, scanner.geometry.crystal_mm.width, blur_mm)
    distances_mm = np.linspace(-scanner.radius_mm, scanner.radius_mm, sharp.shape[1])
    summed = np.zeros(np.broadcast(x, y).shape, complex)  # the two are projected back at once
    for normal, lines in zip(np.pi * np.arange(_ANGLES) / _ANGLES, sharp + 1j * trend, strict=True):
        summed += np.interp(x * np.cos(normal) + y * np.sin(normal), distances_mm, lines)
    return summed.real / summed.imag


def ripple_at(
    scanner: Scanner, x: np.ndarray, y: np.ndarray, z: np.ndarray, blur_mm: float, backend: str
) -> np.ndarray:
    """(z, ...), about 1. Places are from the scanner's centre; x and y broadcast to a plane, and z lists the planes."""
    depth_mm, _, height_mm = scanner.geometry.crystal_mm
    typical_rise = scanner.length_mm / math.hypot(scanner.length_mm, 4 * scanner.radius_mm)
    seen_mm = math.hypot(height_mm, depth_mm * typical_rise)  # a crystal's height, as an oblique line sees it
    sharp, trend = _sharp_and_trend(_axial_lines(scanner, backend), scanner, seen_mm, blur_mm)
    real, gapless = sharp / trend
    along = np.array([np.interp(z, _heights_mm(scanner), by_height) for by_height in real / gapless]).T
    across, radius = _across(scanner, x, y, blur_mm, backend), np.hypot(x, y) / scanner.radius_mm
    return np.array([(across * np.interp(radius, _RADII, plane)).astype(np.float32) for plane in along])
