"""A simulated scan's true activity and attenuation, as volumes."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from ..physics.body import Body
from ..values.grid import Grid
from ..values.progress import checkpoint
from .sources import Point, Source

_THIRDS = (-1 / 3, 0, 1 / 3)  # each voxel is the mean of 27 points


def enclosing_grid(sources: Sequence[Source], body: Body, voxel_mm: float) -> Grid:
    """Centred on the scanner, with an even number of voxels along each axis, as an image of the same size has."""
    extents = np.array([source.extent() for source in sources])
    reach = np.array([extents[:, 0].max()] * 2 + [np.abs(extents[:, 1:]).max()])
    if body.bounds_mm is not None:
        reach = np.maximum(reach, np.abs(body.bounds_mm).max(axis=0))
    grid = Grid.covering((2 * voxel_mm * (np.ceil(reach / voxel_mm) + 1)).tolist(), voxel_mm, (0, 0, 0))
    grid.check_size(2, np.inf)
    return grid


def averaged(field: Callable[..., np.ndarray], grid: Grid, offsets: Sequence[float] = _THIRDS) -> np.ndarray:
    """(z, y, x): the mean of field(x, y, z) over each voxel."""
    volume = np.zeros(grid.shape[::-1], np.float32)
    x, y = ((grid.axis_mm(axis)[:, None] + grid.voxel_mm * np.array(offsets)).ravel() for axis in (0, 1))
    for (plane, z), offset in itertools.product(zip(volume, grid.axis_mm(2), strict=True), offsets):
        checkpoint()
        fine = np.broadcast_to(field(x, y[:, None], z + grid.voxel_mm * offset), (len(y), len(x)))
        plane += fine.reshape(len(plane), len(offsets), -1, len(offsets)).sum(axis=(1, 3))
    return volume / len(offsets) ** 3


def activity_bq_per_ml(sources: Sequence[Source], activity_mbq: float, grid: Grid) -> np.ndarray:
    """(z, y, x)"""
    volume = np.zeros(grid.shape[::-1], np.float32)
    for source in sources:
        if isinstance(source, Point):
            x, y, z = np.floor(grid.in_voxels(np.array([source.x_mm, source.y_mm, source.z_mm])) + 0.5).astype(int)
            volume[z, y, x] += source.activity * 1000 / grid.voxel_mm**3
        else:
            volume += averaged(source.concentration_at, grid)
    return volume * np.float32(1e6 * activity_mbq / sum(source.activity for source in sources))
