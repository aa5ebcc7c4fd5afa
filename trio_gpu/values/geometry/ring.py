"""The paper's scanner: a gapless ring of identical crystals."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .base import Envelope, Size


@dataclass(frozen=True)
class Ring:
    """A crystal's number is its ring times `crystals_per_ring`, plus its place from the x axis toward y."""

    is_gapless = True

    radius_mm: float
    depth_mm: float
    length_mm: float
    rings: int
    crystals_per_ring: int
    block_around: int
    block_along: int

    gain = offset_ps = efficiency = None

    @property
    def count(self) -> int:
        return self.rings * self.crystals_per_ring

    @property
    def envelope(self) -> Envelope:
        return Envelope((0, 0, 0), self.radius_mm, self.radius_mm + self.depth_mm, self.length_mm)

    @property
    def _middle_radius_mm(self) -> float:
        return self.radius_mm + self.depth_mm / 2

    @property
    def crystal_mm(self) -> Size:
        arc = 2 * math.pi * self._middle_radius_mm / self.crystals_per_ring
        return Size(self.depth_mm, arc, self.length_mm / self.rings)

    @property
    def block_mm(self) -> Size:
        depth, width, height = self.crystal_mm
        around, along = min(self.block_around, self.crystals_per_ring), min(self.block_along, self.rings)
        return Size(depth, width * around, height * along)

    @property
    def volume_mm3(self) -> float:
        return 2 * math.pi * self._middle_radius_mm * self.depth_mm * self.length_mm

    def _centres(self, around: np.ndarray, along: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        angle = (around + 0.5) * (2 * np.pi / self.crystals_per_ring)
        z = (along + 0.5 - self.rings / 2) * self.crystal_mm.height
        return self._middle_radius_mm * np.cos(angle), self._middle_radius_mm * np.sin(angle), z

    @cached_property
    def _centre_tables(self) -> list[np.ndarray]:
        """x and y by the place around the ring, and z by ring."""
        return [axis.astype("f4") for axis in self._centres(np.arange(self.crystals_per_ring), np.arange(self.rings))]

    def _around_and_along(self, crystal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        along = crystal // self.crystals_per_ring
        return (crystal - along * self.crystals_per_ring).astype(np.intp), along

    def centres(self, crystal: np.ndarray) -> np.ndarray:
        (around, along), (x, y, z) = self._around_and_along(crystal), self._centre_tables
        return np.stack([x.take(around), y.take(around), z.take(along)])

    def ids_of(self, crystal: np.ndarray) -> np.ndarray:
        return crystal

    def with_ids(self, ids: np.ndarray) -> np.ndarray:
        return np.where((ids >= 0) & (ids < self.count), ids, -1)

    def blocks(self, crystal: np.ndarray) -> np.ndarray:
        around, along = self._around_and_along(crystal)
        return along // self.block_along * self.crystals_per_ring + around // self.block_around

    def _nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        around = np.floor(np.arctan2(points[1], points[0]) / (2 * np.pi / self.crystals_per_ring))
        return around, np.clip(np.floor(points[2] / self.crystal_mm.height + self.rings / 2), 0, self.rings - 1)

    def nearest_centres(self, points: np.ndarray) -> np.ndarray:
        """In float64, and wherever the points lie."""
        return np.stack(self._centres(*self._nearest(points)))

    def crystal_at(self, points: np.ndarray, reach_mm: float = 0) -> np.ndarray:
        with np.errstate(over="ignore"):
            depth = np.sqrt(points[0] ** 2 + points[1] ** 2) - self._middle_radius_mm
        inside = (np.abs(depth) <= self.depth_mm / 2 + reach_mm) & (np.abs(points[2]) <= self.length_mm / 2 + reach_mm)
        around, along = self._nearest(points if inside.all() else np.where(inside, points, 0))
        crystal = (along.astype(np.int64) + (around < 0)) * self.crystals_per_ring + around.astype(np.int64)
        return np.where(inside, crystal, -1)

    def as_table(self) -> dict[str, np.ndarray]:
        """The columns of a crystal table. Its boxes are as wide as the wedges' fronts."""
        crystal, (depth, _, height) = np.arange(self.count), self.crystal_mm
        x, y, z = self.centres(crystal)
        columns = {"crystal": crystal, "x_mm": x, "y_mm": y, "z_mm": z, "block": self.blocks(crystal)}
        columns |= {"nx": x / self._middle_radius_mm, "ny": y / self._middle_radius_mm, "nz": 0 * z + 0}
        width = 2 * self.radius_mm * math.tan(math.pi / self.crystals_per_ring)
        return columns | {"depth_mm": 0 * z + depth, "width_mm": 0 * z + width, "height_mm": 0 * z + height}

    def edges_at(self, points: np.ndarray) -> np.ndarray:
        radius = np.hypot(points[0], points[1])
        x, y = np.where(radius > 0, points[0], 1) / (radius + (radius == 0)), points[1] / (radius + (radius == 0))
        zero = np.zeros_like(x)
        axes = np.array([[x, y, zero], [-y, x, zero], [zero, zero, zero + 1]])
        return axes * np.array(self.crystal_mm, x.dtype)[:, None, None]

    def random_points(self, rng: np.random.Generator, n: int) -> np.ndarray:
        area, turn, along = rng.random((3, n), np.float32)
        _, inner, outer, length = self.envelope
        radius, angle = np.sqrt(inner**2 + area * (outer**2 - inner**2)), 2 * np.pi * turn
        return np.stack([radius * np.cos(angle), radius * np.sin(angle), (along - 0.5) * length])
