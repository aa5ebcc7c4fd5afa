"""Water cylinders with inserts, as maps, and their scans reduced to vertices and pairs."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from trio_gpu import Scanner, reconstruct_files, simulate_scan
from trio_gpu.imaging import Image
from trio_gpu.simulation import ActivityMap

QUADRA = Scanner(energy_fwhm_at_511=0.1)
WATER_PER_CM = 0.0958
VOXEL_MM = 2.5


@dataclass(frozen=True)
class Insert:
    """A sphere. Its place is over the phantom's radius, and its activity and density are over the water's."""

    place: tuple[float, float, float]
    radius: float
    activity: float = 1
    density: float = 1
    fraction: float | None = None


@dataclass(frozen=True)
class Phantom:
    """As long as it is across. Its water has the label 1, and its inserts 2, 3 and so on."""

    inserts: tuple[Insert, ...] = ()
    radius_mm: float = 100
    centre_mm: tuple[float, float, float] = (0, 0, 0)
    fraction: float = 0.005

    def labels_at(self, places: tuple[np.ndarray, ...], margin_mm: float = 0) -> np.ndarray:
        """0 within the margin of any edge."""
        x, y, z = ((at - centre) / self.radius_mm for at, centre in zip(places, self.centre_mm, strict=True))
        margin = margin_mm / self.radius_mm
        labels = 1 * ((np.hypot(x, y) < 1 - margin) & (np.abs(z) < 1 - margin))
        for label, insert in enumerate(self.inserts, 2):
            apart = np.sqrt(sum((at - place) ** 2 for at, place in zip((x, y, z), insert.place, strict=True)))
            labels[apart < insert.radius + margin] = 0
            labels[apart < insert.radius - margin] = label
        return labels

    def map(self, values: list[float], shift_mm: float = 0) -> Any:
        """Of a value for each label. The shift is along x."""
        axis = np.arange(-self.radius_mm - 5 + VOXEL_MM / 2, self.radius_mm + 5, VOXEL_MM)
        labels = self.labels_at(np.ix_(*(axis + centre for centre in self.centre_mm)))
        affine = np.diag([VOXEL_MM] * 3 + [1])
        affine[:3, 3] = axis[0] + np.array(self.centre_mm) + [shift_mm, 0, 0]
        return nibabel.Nifti1Image(np.array([0, *values], "f4")[labels], affine)

    def mu_map(self, shift_mm: float = 0) -> Any:
        return self.map([WATER_PER_CM * density for density in (1, *(i.density for i in self.inserts))], shift_mm)

    def activity(self) -> Any:
        return self.map([1, *(insert.activity for insert in self.inserts)])

    def regions(self) -> Any:
        return self.map(list(range(1, len(self.inserts) + 2)))

    @property
    def fractions(self) -> list[float]:
        return [self.fraction, *(insert.fraction or self.fraction for insert in self.inserts)]

    def scan(self, folder: Path, mbq: float, decays: float, scanner: Scanner = QUADRA, **options: Any) -> Any:
        """With no truth in it."""
        nibabel.save(self.activity(), folder / "activity.nii")
        options |= {"mu_map": self.mu_map(), "three_photon_fraction": self.map(self.fractions), "truth": False}
        source = ActivityMap(folder / "activity.nii")
        return simulate_scan(source, scanner, activity_mbq=mbq, seconds=decays / mbq / 1e6, **options)

    def reduced(self, path: Path, mbq: float, decays: float, **options: Any) -> Path:
        """A file that is there already is used again."""
        if not path.exists():
            reconstruct_files(self.scan(path.parent, mbq, decays, **options), path, pairs=True)
        return path

    def judge(self, image: Image, decays: float) -> dict[str, Any]:
        """Over the truth: the total, the water in five rings, and each insert's core. Also the water's noise."""
        voxel_mm = image.affine[0, 0]
        places = np.ix_(*(image.affine[k, 3] + voxel_mm * np.arange(n) for k, n in enumerate(image.data.shape)))
        level = image.data / (decays / self.activity().get_fdata().sum() * (voxel_mm / VOXEL_MM) ** 3)
        labels = self.labels_at(places, margin_mm=0.1 * self.radius_mm)
        radius = np.hypot(places[0] - self.centre_mm[0], places[1] - self.centre_mm[1]) / self.radius_mm
        ring = np.searchsorted([0.3, 0.45, 0.6, 0.75], radius)
        return {
            "total": float(image.data.sum() / decays),
            "rings": [float(level[(labels == 1) & (ring == k)].mean()) for k in range(5)],
            "inserts": [float(level[labels == 2 + k].mean()) for k in range(len(self.inserts))],
            "noise": float(level[labels == 1].std()),
        }
