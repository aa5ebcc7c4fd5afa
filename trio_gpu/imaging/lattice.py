"""Between places and (z, y, x) volumes."""

import numpy as np

from ..values.errors import need
from ..values.grid import Grid


def voxel_of(position_mm: np.ndarray, grid: Grid) -> np.ndarray:
    """Each place's number in the flat volume; the number after the last for one outside."""
    index = np.floor(np.nan_to_num(grid.in_voxels(position_mm)) + 0.5).clip(-1, 1e6).astype(int)
    flat = (index[:, 2] * grid.shape[1] + index[:, 1]) * grid.shape[0] + index[:, 0]
    return np.where(grid.holds(position_mm), flat, grid.voxels)


def summed(voxel: np.ndarray, grid: Grid, weights: np.ndarray | None = None) -> np.ndarray:
    return np.bincount(voxel, weights, grid.voxels + 1)[:-1].reshape(grid.shape[::-1]).astype(np.float32)


def histogram(position_mm: np.ndarray, grid: Grid, weights: np.ndarray | None = None) -> np.ndarray:
    return summed(voxel_of(position_mm, grid), grid, weights)


def smoothed(volume: np.ndarray, grid: Grid, sigma_mm: float, mode: str = "reflect") -> np.ndarray:
    return need("scipy.ndimage", "image").gaussian_filter(volume, sigma_mm / grid.voxel_mm, mode=mode)


def denoised(counts: np.ndarray, grid: Grid, sigma_mm: float) -> np.ndarray:
    """Smoothed, with the smoothed residual added back, so that peaks keep their height. The sum stays."""
    smooth = smoothed(counts, grid, sigma_mm)
    sharper = np.maximum(smooth + smoothed(counts - smooth, grid, sigma_mm), 0.5 * smooth)
    return sharper * np.float32(counts.sum() / max(sharper.sum(), 1e-20))


def sampled(volume: np.ndarray, grid: Grid, position_mm: np.ndarray) -> np.ndarray:
    """Interpolated at (N, 3) places."""
    index = grid.in_voxels(position_mm).T[::-1]
    return need("scipy.ndimage", "image").map_coordinates(volume, index, order=1, mode="nearest")


def resampled(volume: np.ndarray, grid: Grid, onto: Grid) -> np.ndarray:
    """Interpolated at another grid's voxels, one axis after another."""
    for axis in range(3):
        place = np.clip((onto.axis_mm(axis) - grid.first_mm[axis]) / grid.voxel_mm, 0, grid.shape[axis] - 1)
        low = place.astype(int)
        share = (place - low).astype(np.float32).reshape([-1] + [1] * axis)
        below, above = (volume.take(index, axis=2 - axis, mode="clip") for index in (low, low + 1))
        volume = below + share * (above - below)
    return volume


def spanning(bounds_mm: np.ndarray, least_voxel_mm: float, most_voxels: float) -> Grid:
    """A grid over a (2, 3) box, as fine as the two limits allow."""
    size = bounds_mm[1] - bounds_mm[0]
    voxel_mm = max(least_voxel_mm, float(size.prod() / most_voxels) ** (1 / 3))
    return Grid.covering(np.maximum(size, 3 * voxel_mm).tolist(), voxel_mm, bounds_mm.mean(axis=0).tolist())
