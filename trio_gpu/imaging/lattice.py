"""Between places and (z, y, x) volumes."""

import math

import numpy as np
import scipy

from ..values.grid import Grid


def voxel_of(position_mm: np.ndarray, grid: Grid) -> np.ndarray:
    """Each place's number in the flat volume; the number after the last for one outside."""
    flat, inside = np.zeros(len(position_mm), np.int32), np.ones(len(position_mm), bool)
    for axis in (2, 1, 0):
        index = (position_mm[:, axis] - np.float32(grid.bounds_mm[0, axis])) / np.float32(grid.voxel_mm)
        inside &= (index >= 0) & (index < grid.shape[axis])
        flat = flat * grid.shape[axis] + np.where(inside, index, 0).astype(np.int32)
    return np.where(inside, flat, grid.voxels)


def summed(voxel: np.ndarray, grid: Grid, weights: np.ndarray | None = None) -> np.ndarray:
    return np.bincount(voxel, weights, grid.voxels + 1)[:-1].reshape(grid.shape[::-1]).astype(np.float32)


def histogram(position_mm: np.ndarray, grid: Grid, weights: np.ndarray | None = None) -> np.ndarray:
    return summed(voxel_of(position_mm, grid), grid, weights)


def smoothed(volume: np.ndarray, grid: Grid, sigma_mm: float, mode: str = "reflect") -> np.ndarray:
    return scipy.ndimage.gaussian_filter(volume, sigma_mm / grid.voxel_mm, mode=mode)


def in_window(counts: np.ndarray, grid: Grid, sigma_mm: float) -> np.ndarray:
    """The number of events that a Gaussian window around each voxel is worth."""
    return smoothed(counts, grid, sigma_mm, "constant") * max(1, 2 * math.sqrt(math.pi) * sigma_mm / grid.voxel_mm) ** 3


def filled_mm3(decays: np.ndarray, grid: Grid) -> float:
    """The volume that the decays would fill at the concentration that they typically have."""
    return float(decays.sum() / np.average(decays, weights=decays)) * grid.voxel_mm**3


def sampled(volume: np.ndarray, grid: Grid, position_mm: np.ndarray) -> np.ndarray:
    """Interpolated at (N, 3) places."""
    index = grid.in_voxels(position_mm).T[::-1]
    return scipy.ndimage.map_coordinates(volume, index, order=1, mode="nearest")


def resampled(volume: np.ndarray, grid: Grid, onto: Grid) -> np.ndarray:
    """Interpolated at another grid's voxels, one axis after another."""
    for axis in range(3):
        place = np.clip((onto.axis_mm(axis) - grid.first_mm[axis]) / grid.voxel_mm, 0, grid.shape[axis] - 1)
        low = place.astype(int)
        share = (place - low).astype(np.float32).reshape([-1] + [1] * axis)
        below, above = (volume.take(index, axis=2 - axis, mode="clip") for index in (low, low + 1))
        volume = below + share * (above - below)
    return volume


def rebinned(counts: np.ndarray, grid: Grid, onto: Grid) -> np.ndarray:
    """Each voxel's content is shared among the other grid's voxels, by their overlap."""
    for axis in range(3):
        apart = np.abs(grid.axis_mm(axis)[:, None] - onto.axis_mm(axis))
        overlap = np.clip((grid.voxel_mm + onto.voxel_mm) / 2 - apart, 0, min(grid.voxel_mm, onto.voxel_mm))
        counts = np.moveaxis(counts @ (overlap / grid.voxel_mm).astype(np.float32), 2, 0)
    return np.ascontiguousarray(counts)


def spanning(bounds_mm: np.ndarray, least_voxel_mm: float, most_voxels: float) -> Grid:
    """A grid over a (2, 3) box, as fine as the two limits allow."""
    size = bounds_mm[1] - bounds_mm[0]
    voxel_mm = max(least_voxel_mm, float(size.prod() / most_voxels) ** (1 / 3))
    return Grid.covering(np.maximum(size, 3 * voxel_mm).tolist(), voxel_mm, bounds_mm.mean(axis=0).tolist())
