"""Each event's Gaussian over just the voxels that it touches. Volumes are (z, y, x)."""

import numpy as np

from ...values.progress import checkpoint
from ..projection import FOOTPRINT_SIGMAS, Pass, footprint_voxels
from .plane import Array

CUT = FOOTPRINT_SIGMAS**2
_VOXELS_AT_ONCE = 100_000


def gaussian(q: Array) -> Array:
    return np.maximum(np.exp(-0.5 * q) - np.float32(np.exp(-CUT / 2)), 0)


def span(centre: Array, sigma: Array, q: Array | float, size: int) -> tuple[Array, Array]:
    """The voxels in reach of each centre: how many each has, and all their indices end to end."""
    reach = sigma * np.sqrt(np.maximum(CUT - q, 0))
    begin, end = (np.clip(edge + 1, 0, size).astype(np.int64) for edge in (centre - reach, centre + reach))
    count = end - begin
    return count, np.arange(count.sum()) + np.repeat(end - np.cumsum(count), count)


def walk(rows: Array, shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Event, voxel and weight of every entry of these events' rows."""
    gx, gy, gz, sigma_x, sigma_y, sigma_z, x_per_y, x_per_z, y_per_z, _ = rows
    nz, ny, nx = shape
    count, z = span(gz, sigma_z, 0.0, nz)
    i = np.repeat(np.arange(len(gz)), count)
    dz = z - gz[i]
    q, mid_y = (dz / sigma_z[i]) ** 2, gy[i] + y_per_z[i] * dz

    count, y = span(mid_y, sigma_y[i], q, ny)
    i, z, dz, q, mid_y = (np.repeat(a, count) for a in (i, z, dz, q, mid_y))
    q, mid_x = q + ((y - mid_y) / sigma_y[i]) ** 2, gx[i] + x_per_z[i] * dz + x_per_y[i] * (y - gy[i])

    count, x = span(mid_x, sigma_x[i], q, nx)
    q, mid_x, sigma = (np.repeat(a.astype(np.float32), count) for a in (q, mid_x, sigma_x[i]))
    weight = gaussian(q + ((x.astype(np.float32) - mid_x) / sigma) ** 2)
    return np.repeat(i, count), np.repeat((z * ny + y) * nx, count) + x, weight


def em_weight(forward: Array) -> Array:
    return (forward > 1e-30) / np.maximum(forward, 1e-30)


def project(what: Pass, rows: Array, image: Array, values: Array) -> Array:
    flat, back = image.ravel(), np.zeros(image.size)
    touched = np.cumsum(footprint_voxels(rows, image.size))
    edges = np.flatnonzero(np.diff(touched // _VOXELS_AT_ONCE)) + 1
    for part, mine in zip(np.split(rows, edges, axis=1), np.split(values, edges), strict=True):
        checkpoint()
        event, voxel, weight = walk(part, image.shape)
        if what != Pass.BACK:
            mine[:] = np.bincount(event, weight * flat[voxel], len(mine)) + part[9] * (what == Pass.EM)
        if what != Pass.FORWARD:
            np.add.at(back, voxel, weight * (em_weight(mine) if what == Pass.EM else mine).astype(float)[event])
    return back.astype(np.float32).reshape(image.shape)
