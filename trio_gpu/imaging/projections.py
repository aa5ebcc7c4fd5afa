"""The integral of mu along any line through a body, looked up in its parallel projections."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from ..physics.body import Body
from ..simulation.truth import averaged
from ..values.progress import checkpoint
from .lattice import smoothed, spanning

_AZIMUTHS, _SLOPES, _MOST_VOXELS = 30, 13, 150_000
_STEEPEST = math.radians(65)
_BLUR, _MOST_BLUR_MM = 0.04, 5.0  # of the body's radius


@dataclass(frozen=True, eq=False)
class Lines:
    """Each line's projection, and the (2, n, xyz) rows that take any of its points to its pixel there."""

    view: np.ndarray
    to_pixel: np.ndarray


def _sheared_sum(turned: np.ndarray, shifts: np.ndarray, margin: int) -> np.ndarray:
    """(across, z): the sum of (along, across, z) over its first axis, with each plane moved down by its shift."""
    total = np.zeros((turned.shape[1], turned.shape[2] + 2 * margin), np.float32)
    for plane, first in zip(turned, margin - shifts, strict=True):
        total[:, first : first + turned.shape[2]] += plane
    return total


class Projections:
    """Along directions up to `steepest` radians from the transverse plane.

    The map is blurred a little. An image can imitate a map's finest detail, which therefore tells nothing of its place.
    """

    def __init__(self, body: Body, steepest: float) -> None:
        assert body.bounds_mm is not None
        blur_mm = min(_BLUR * body.radius_mm, _MOST_BLUR_MM)
        self.grid = grid = spanning(body.bounds_mm + np.array([[-3], [3]]) * blur_mm, 0.5, _MOST_VOXELS)
        self.mu_per_cm = smoothed(averaged(body.per_cm, grid, (-0.25, 0.25)), grid, blur_mm, "constant")
        self._steepest = min(max(steepest, 0.05), _STEEPEST)
        self._azimuth = (np.arange(_AZIMUTHS) + 0.5) * np.pi / _AZIMUTHS
        self._slope = np.tan(((np.arange(_SLOPES) + 0.5) * 2 / _SLOPES - 1) * self._steepest)
        middle = (np.array(grid.shape) - 1) / 2
        y, x = np.nonzero(self.mu_per_cm.any(axis=0))
        half = math.ceil(np.hypot(x - middle[0], y - middle[1]).max(initial=0)) + 2
        steps, margin = np.arange(-half, half + 1), math.ceil(half * self._slope[-1]) + 2
        self._centre_mm, self._middle = grid.bounds_mm.mean(axis=0), np.array([[half], [middle[2] + margin]], "f4")

        columns, views = self.mu_per_cm.reshape(grid.shape[2], -1).T * np.float32(grid.voxel_mm / 10), []
        for azimuth in self._azimuth:
            checkpoint()
            turned = (self._turning(steps, azimuth) @ columns).reshape(len(steps), len(steps), -1)
            for slope in self._slope:
                views.append(math.hypot(1, slope) * _sheared_sum(turned, np.rint(slope * steps).astype(int), margin))
        self._views = np.array(views)

    def _turning(self, steps: np.ndarray, azimuth: float) -> np.ndarray:
        """The sparse matrix that interpolates a slice at (along, across)."""
        (nx, ny, _), cos, sin = self.grid.shape, math.cos(azimuth), math.sin(azimuth)
        x = (steps[:, None] * cos - steps * sin).ravel() + (nx - 1) / 2
        y = (steps[:, None] * sin + steps * cos).ravel() + (ny - 1) / 2
        i, j = np.floor(x) + np.array([[0], [1], [0], [1]]), np.floor(y) + np.array([[0], [0], [1], [1]])
        weight, row = (1 - np.abs(x - i)) * (1 - np.abs(y - j)), np.broadcast_to(np.arange(len(x)), i.shape)
        inside = (i >= 0) & (i < nx) & (j >= 0) & (j < ny)
        entries = weight[inside], (row[inside], (j * nx + i)[inside].astype(int))
        return scipy.sparse.csr_array(entries, (len(x), nx * ny), "f4")

    @property
    def centre_of_mass_mm(self) -> np.ndarray:
        profiles = [self.mu_per_cm.sum(axis=others) for others in ((0, 1), (0, 2), (1, 2))]
        return np.array([np.average(self.grid.axis_mm(axis), weights=profiles[axis]) for axis in range(3)])

    def lines(self, direction: np.ndarray) -> Lines:
        """Of (n, xyz) directions, each taken as the nearest that was projected."""
        x, y, z = direction.T * np.where(direction[:, 1] < 0, -1, 1)
        around = np.clip(np.arctan2(np.abs(y), x) / np.pi * _AZIMUTHS, 0, _AZIMUTHS - 1).astype(int)
        rise = np.clip((np.arctan2(z, np.hypot(x, y)) / self._steepest + 1) * _SLOPES / 2, 0, _SLOPES - 1).astype(int)
        cos, sin, slope = np.cos(self._azimuth)[around], np.sin(self._azimuth)[around], self._slope[rise]
        rows = np.array([[-sin, cos, 0 * cos], [-slope * cos, -slope * sin, 1 + 0 * cos]]) / self.grid.voxel_mm
        return Lines(around * _SLOPES + rise, np.ascontiguousarray(rows.transpose(0, 2, 1), np.float32))

    def pixels(self, lines: Lines, position_mm: np.ndarray) -> np.ndarray:
        """(2, n), of the lines through those points."""
        return np.einsum("kni,ni->kn", lines.to_pixel, (position_mm - self._centre_mm).astype("f4")) + self._middle

    def integrals(self, lines: Lines, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Also their (2, n) slopes per pixel. The projections' edges are empty, and stand for all beyond."""
        _, rows, columns = self._views.shape
        u, v = np.clip(pixels[0], 0, np.float32(rows - 1.001)), np.clip(pixels[1], 0, np.float32(columns - 1.001))
        row, column = np.floor(u), np.floor(v)
        at, flat = (lines.view * rows + row.astype(int)) * columns + column.astype(int), self._views.reshape(-1)
        low, high = flat[at], flat[at + columns]
        low_slope, high_slope = flat[at + 1] - low, flat[at + columns + 1] - high
        low += (v - column) * low_slope
        high += (v - column) * high_slope
        return low + (u - row) * (high - low), np.array([high - low, low_slope + (u - row) * (high_slope - low_slope)])
