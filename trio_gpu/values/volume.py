"""A map that a user gave: values on any lattice of voxels."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .errors import InputError


@dataclass(frozen=True, eq=False)
class Volume:
    """`data` is (i, j, k), and the 3 x 4 `affine` takes an index to its voxel's centre in scanner mm."""

    data: np.ndarray
    affine: np.ndarray
    where: str = "the map"  # for messages

    def check(self, field: str) -> None:
        if not np.isfinite(self.data).all():
            bad = int((~np.isfinite(self.data)).sum())
            raise InputError(f"{self.where}: {bad:,} of its voxels are NaN or infinite", field)
        if not (np.isfinite(self.affine).all() and abs(np.linalg.det(self.affine[:, :3])) > 1e-12 and self.data.size):
            raise InputError(f"{self.where}: its affine gives the voxels no place or no size", field)

    @property
    def to_index(self) -> np.ndarray:
        """The 3 x 4 matrix from mm to indices, plus a half, so that rounding down gives the nearest voxel."""
        inverse = np.linalg.inv(self.affine[:, :3])
        return np.column_stack([inverse, 0.5 - inverse @ self.affine[:, 3]])

    def places(self, index: np.ndarray) -> np.ndarray:
        """From (3, n) indices."""
        return self.affine[:, :3] @ index + self.affine[:, 3:]

    def at(self, x: np.ndarray, y: np.ndarray, z: np.ndarray, outside: float = 0) -> np.ndarray:
        """The nearest voxel's value at each place. The coordinates broadcast."""
        flat: Any = np.int64(0)
        inside: Any = np.True_
        for row, size in zip(self.to_index, self.data.shape, strict=True):
            terms = [weight * axis for weight, axis in zip(row, (x, y, z), strict=False) if weight]
            index = np.floor(sum(terms) + row[3])
            inside = inside & (index >= 0) & (index < size)
            flat = flat * size + np.clip(index, 0, size - 1).astype(np.int64)
        return np.where(inside, self.data.reshape(-1)[flat], self.data.dtype.type(outside))
