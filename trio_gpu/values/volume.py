"""A map that a user gave: values on any lattice of voxels."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .errors import InputError
from .findings import Finding

LPS_TO_RAS = np.diag([-1.0, -1, 1, 1])
MAY_BE_TURNED = "has its x and y axes reversed, as when ITK converts a NIfTI file, so it may be turned by 180°"


@dataclass(frozen=True, eq=False)
class Frame:
    """What ties a map to the patient, so that a viewer can lay other volumes over it.

    `to_ras` takes scanner millimetres to a viewer's. `study` has a DICOM series' elements on the patient and the
    study, as their stored bytes. They are copied into DICOM output, and go nowhere else.
    """

    to_ras: np.ndarray = field(default_factory=lambda: np.eye(4))
    study: Mapping[str, bytes] | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Volume:
    """`data` is (i, j, k), and the 3 x 4 `affine` takes an index to its voxel's centre in scanner mm."""

    data: np.ndarray
    affine: np.ndarray
    where: str = "the map"  # for errors only, since a path may hold a patient's name
    frame: Frame = field(default_factory=Frame)
    kvp: float | None = None  # of a CT's tube
    findings: tuple[Finding, ...] = ()  # each text lacks its subject, as in "states no voxel size"

    def check(self, field: str) -> None:
        if not np.isfinite(self.data).all():
            bad = int((~np.isfinite(self.data)).sum())
            raise InputError(f"{self.where}: {bad:,} of its voxels are NaN or infinite", field)
        if not (np.isfinite(self.affine).all() and abs(np.linalg.det(self.affine[:, :3])) > 1e-12 and self.data.size):
            raise InputError(f"{self.where}: its affine gives the voxels no place or no size", field)

    def with_finding(self, code: str, text: str, advice: str = "") -> "Volume":
        return replace(self, findings=(*self.findings, Finding(code, text, advice)))

    def noted(self, text: str) -> "Volume":
        return self.with_finding("routine", text)

    def findings_as(self, subject: str) -> list[Finding]:
        return [finding.of(subject) for finding in self.findings]

    def moved(self, matrix: np.ndarray) -> "Volume":
        """By a 4 x 4 matrix, within the scanner. It keeps its place in the patient."""
        frame = replace(self.frame, to_ras=self.frame.to_ras @ np.linalg.inv(matrix))
        return replace(self, affine=matrix[:3] @ np.vstack([self.affine, [0, 0, 0, 1]]), frame=frame)

    @property
    def may_be_turned(self) -> bool:
        """Whether it is in one of ITK's formats, and looks like a NIfTI file that ITK has taken from RAS to LPS."""
        is_itks = self.frame.study is None and np.array_equal(self.frame.to_ras, LPS_TO_RAS)
        return is_itks and bool((np.diag(self.affine)[:2] < -0.9 * self.spacing_mm[:2]).all())

    @property
    def spacing_mm(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:, :3], axis=0)

    @property
    def voxel_ml(self) -> float:
        return abs(float(np.linalg.det(self.affine[:, :3]))) / 1000

    @property
    def axial(self) -> int:
        """Which of the array's axes runs most nearly along z."""
        return int(np.argmax(np.abs(self.affine[2, :3]) / self.spacing_mm))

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
        for row, size in zip(self.to_index.tolist(), self.data.shape, strict=True):
            terms = [weight * axis for weight, axis in zip(row, (x, y, z), strict=False) if weight]
            index = np.floor(sum(terms) + row[3])
            inside = inside & (index >= 0) & (index < size)
            flat = flat * size + np.clip(index, 0, size - 1).astype(np.int64)
        return np.where(inside, self.data.reshape(-1).take(flat), self.data.dtype.type(outside))
