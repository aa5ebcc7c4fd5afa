"""Bodies with no symmetry, for the checks of a map's place: each is a density and an activity at every point."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from phantoms import QUADRA, WATER_PER_CM

from trio_gpu import Scanner, simulate_scan
from trio_gpu.simulation import ActivityMap

Field = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def ellipsoid(centre_mm: tuple[float, ...], half_axes_mm: tuple[float, ...] | float) -> Field:
    (a, b, c), (p, q, r) = centre_mm, np.broadcast_to(half_axes_mm, 3)
    return lambda x, y, z: ((x - a) / p) ** 2 + ((y - b) / q) ** 2 + ((z - c) / r) ** 2 < 1


@dataclass(frozen=True)
class Subject:
    """`parts` are painted in order: each is a shape, its density over water's, and its activity."""

    half_mm: tuple[float, float, float]
    parts: tuple[tuple[Field, float, float], ...]
    voxel_mm: float = 3.0

    def _image(self, column: int, unit: float, matrix: np.ndarray | None = None) -> Any:
        axes = [np.arange(-half + self.voxel_mm / 2, half, self.voxel_mm) for half in self.half_mm]
        values = np.zeros([len(axis) for axis in axes], np.float32)
        for part in self.parts:
            values[np.broadcast_to(part[0](*np.ix_(*axes)), values.shape)] = unit * part[column]  # type: ignore[operator]
        affine = np.diag([self.voxel_mm] * 3 + [1.0])
        affine[:3, 3] = [axis[0] for axis in axes]
        return nibabel.Nifti1Image(values, affine if matrix is None else matrix @ affine)

    def mu_map(self, matrix: np.ndarray | None = None, scale: float = 1) -> Any:
        """Its header is moved by the 4 x 4 matrix."""
        return self._image(1, scale * WATER_PER_CM, matrix)

    def scan(self, folder: Path, decays: float, scanner: Scanner = QUADRA, mbq: float = 10, **options: Any) -> Any:
        nibabel.save(self._image(2, 1), folder / "activity.nii")
        options |= {"activity_mbq": mbq, "seconds": decays / mbq / 1e6, "mu_map": self.mu_map(), "truth": False}
        return simulate_scan(ActivityMap(folder / "activity.nii"), scanner, **options)


def _trunk(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    return ((x / 150) ** 2 + (y / 100) ** 2 < 1) & (np.abs(z) < 130)


def _drum(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    return (np.hypot(x, y) < 100) & (np.abs(z) < 100)


CHEST = Subject(
    (165, 120, 141),
    (
        (_trunk, 1, 1),
        (ellipsoid((-70, -5, 40), (48, 62, 80)), 0.27, 0.4),
        (ellipsoid((75, 5, 55), (38, 55, 62)), 0.27, 0.4),
        (ellipsoid((20, -25, 10), 40), 1, 4),
        (ellipsoid((-50, 0, -80), (70, 60, 40)), 1.05, 2.5),
        (ellipsoid((0, 68, 0), (17, 17, 128)), 1.5, 1),
    ),
)
HEAD = Subject(
    (99, 132, 132),
    (
        (ellipsoid((0, 20, -65), (50, 50, 60)), 1, 0.3),
        (ellipsoid((0, 0, 30), (76, 95, 80)), 1.5, 0.1),
        (ellipsoid((0, 0, 30), (69, 88, 73)), 1, 1),
        (ellipsoid((0, -60, -35), (42, 42, 40)), 1, 0.3),
        (ellipsoid((20, -62, -25), 17), 0, 0),
        (ellipsoid((-70, 30, -10), (20, 35, 35)), 1, 0),
    ),
)
COLD_DRUM = Subject(  # only three spheres are active, all on one side
    (111, 111, 111),
    (
        (_drum, 1, 0),
        (ellipsoid((45, 20, 30), 40), 0.25, 0),
        (ellipsoid((-40, 30, -20), 18), 1, 1),
        (ellipsoid((-20, -35, 10), 14), 1, 1),
        (ellipsoid((-55, -10, -45), 11), 1, 1),
    ),
)
PLAIN_DRUM = Subject((111, 111, 111), ((_drum, 1, 1),))
SUBJECTS = {"chest": CHEST, "head": HEAD, "cold drum": COLD_DRUM}
