"""A box of voxels in scanner millimetres."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .errors import InputError


def _three(name: str, values: Sequence[float], low: float) -> np.ndarray:
    with suppress(TypeError, ValueError):
        array = np.asarray(values, float)
        if array.shape == (3,) and ((array > low) & (array < 1e6)).all():
            return array
    raise InputError(f"{name} must be three {'positive' if low == 0 else 'finite'} numbers, not {values!r}", name)


def memory_bytes() -> float:
    """The machine's memory, or the container's limit if that is less."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


@dataclass(frozen=True, eq=False)
class Grid:
    """`shape` and `first_mm`, the centre of voxel (0, 0, 0), are in the order x, y, z."""

    shape: tuple[int, ...]
    voxel_mm: float
    first_mm: np.ndarray

    @classmethod
    def covering(cls, fov_mm: Sequence[float], voxel_mm: float, centre_mm: Sequence[float]) -> "Grid":
        if not 1e-3 <= voxel_mm <= 1e3:
            raise InputError(f"voxel_mm must be from 0.001 to 1000, not {voxel_mm}", "voxel_mm")
        shape = np.maximum(np.ceil(_three("fov_mm", fov_mm, 0) / voxel_mm - 1e-6), 1).astype(int)
        return cls(tuple(shape.tolist()), voxel_mm, _three("centre_mm", centre_mm, -1e6) - (shape - 1) / 2 * voxel_mm)

    @property
    def voxels(self) -> int:
        return math.prod(self.shape)

    @property
    def affine(self) -> np.ndarray:
        affine = np.diag([self.voxel_mm] * 3 + [1.0])
        affine[:3, 3] = self.first_mm
        return affine

    @property
    def bounds_mm(self) -> np.ndarray:
        """(2, 3): the least and the greatest x, y and z of its box."""
        return self.first_mm + self.voxel_mm * (np.array([np.zeros(3), self.shape]) - 0.5)

    def axis_mm(self, axis: int) -> np.ndarray:
        return self.first_mm[axis] + self.voxel_mm * np.arange(self.shape[axis])

    def padded(self, margin: np.ndarray) -> "Grid":
        return Grid(tuple((self.shape + 2 * margin).tolist()), self.voxel_mm, self.first_mm - margin * self.voxel_mm)

    def in_voxels(self, position_mm: np.ndarray) -> np.ndarray:
        return (position_mm - self.first_mm) / self.voxel_mm

    def holds(self, position_mm: np.ndarray) -> np.ndarray:
        inside = np.ones(len(position_mm), bool)
        for axis, first_mm, size in zip(position_mm.T, self.first_mm, self.shape, strict=True):
            place = (axis - first_mm) / self.voxel_mm + 0.5
            inside &= (place >= 0) & (place < size)
        return inside

    def check_size(self, volumes: int, most_voxels: float, what: str = "the grid") -> None:
        """Refuse a grid of which `volumes` float32 copies would not fit."""
        size = f"{what} of {' × '.join(map(str, self.shape))} voxels"
        advice = "use larger voxels or a smaller field of view"
        if self.voxels > most_voxels:
            raise InputError(f"{size} is over the limit of {most_voxels:,.0f}; {advice}", "voxel_mm")
        needed = 4 * volumes * self.voxels
        if needed > 0.7 * memory_bytes() or self.voxels >= 2**31 - 16 or max(self.shape) > 32_767:
            raise InputError(f"{size} is too large: it needs {needed / 1e9:,.1f} GB of memory; {advice}", "voxel_mm")
