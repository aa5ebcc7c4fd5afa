"""A background's smooth density, made from the events that stand for it.

That density sets each event's weight in a fit, also of those very events. Each of them raises the density where it
lies, and so would lower its own weight, and too little background would be subtracted. So an event's own share of the
density is kept beside it, and taken off when it is weighed.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from ..values.grid import Grid
from .lattice import histogram, smoothed
from .listmode import Term

LEAST_SIGMA_MM, _MOST_SIGMA_MM = 8.0, 60.0  # finer detail in a background is taken for noise
_RANDOMS_IN_WINDOW = 100  # so that their density is known to a tenth


class Density(NamedTuple):
    """Both are in events per voxel."""

    volume: np.ndarray  # (z, y, x)
    own: np.ndarray  # (N,): what each of the term's events adds to the volume, at its own place


def _sigma_mm(term: Term, grid: Grid, is_delayed: bool) -> float:
    """Return the width of the smoothing, which is the larger the fewer the events.

    Delayed coincidences fill the grid, and their weights have both signs. They are worth far fewer than they are.
    """
    sigma_mm = 200 / max(len(term.events), 1) ** (1 / 4)
    if is_delayed:
        weight = term.weight[grid.holds(term.events.position_mm)].astype(float)
        effective_events = max(weight.sum() ** 2 / max((weight**2).sum(), 1), 1)
        window_mm = grid.voxel_mm * (grid.voxels * _RANDOMS_IN_WINDOW / effective_events) ** (1 / 3)
        sigma_mm = max(sigma_mm, window_mm / (2 * math.sqrt(math.pi)))
    return float(np.clip(sigma_mm, LEAST_SIGMA_MM, _MOST_SIGMA_MM))


def _own_shares(position_mm: np.ndarray, grid: Grid, sigma_mm: float) -> np.ndarray:
    """Return (N,): how much of an event is found at its own place, once it is binned, smoothed and interpolated."""
    shares = grid.holds(position_mm).astype(np.float32)
    for index, size in zip(grid.in_voxels(position_mm).T, grid.shape, strict=True):
        spreading = scipy.ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), sigma_mm / grid.voxel_mm, axis=0)
        index = index.clip(0, size - 1)
        own, below = np.rint(index).astype(int), index.astype(int)
        above, way = np.minimum(below + 1, size - 1), index - below
        shares *= (1 - way) * spreading[below, own] + way * spreading[above, own]
    return shares


def density_of(term: Term, grid: Grid, is_delayed: bool) -> Density:
    """Return the term's smooth density, which is nowhere negative and has the sum of its weights within the grid."""
    sigma_mm = _sigma_mm(term, grid, is_delayed)
    counts = histogram(term.events.position_mm, grid, term.weight)
    volume = np.maximum(smoothed(counts, grid, sigma_mm), 0)
    scale = np.float32(max(counts.sum(), 0) / max(volume.sum(), 1e-20))
    return Density(volume * scale, term.weight * scale * _own_shares(term.events.position_mm, grid, sigma_mm))
