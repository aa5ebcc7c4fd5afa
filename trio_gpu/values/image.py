"""An image, and the maps of the three-photon fraction."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .account import Account
from .volume import Frame


@dataclass(frozen=True, eq=False, repr=False)
class Image:
    """`data` is (x, y, z), in `unit`: by default vertices per voxel for a histogram, and decays for MLEM.

    `affine` takes a voxel's index to its centre, in scanner millimetres. `log_likelihood` holds,
    up to a constant, that of the image with which each MLEM iteration began. `mu_map` is the
    body on the same voxels, where the physical model was used. `frame` ties the image to its CT, for saving.
    """

    data: np.ndarray
    affine: np.ndarray
    method: str
    events_used: int
    account: Account
    backend: str = ""
    log_likelihood: tuple[float, ...] = ()
    unit: str = "decays"
    photons: int = 3
    mu_map: np.ndarray | None = None
    frame: Frame | None = None
    isotope: str | None = None

    @property
    def full_unit(self) -> str:
        """The unit, and for Bq/mL what it counts."""
        return f"Bq/mL of {self.isotope or 'annihilations'}" if self.unit == "Bq/mL" else self.unit

    def __repr__(self) -> str:
        size = f"{' × '.join(map(str, self.data.shape))} voxels of {self.affine[0, 0]:g} mm"
        return f"<Image: {size}, in {self.full_unit}; {self.method}, from {self.events_used:,} events>"

    def save(self, path: str | os.PathLike[str], frame: str = "scanner") -> None:
        """Write NIfTI (.nii, .nii.gz), or a picture of three views (.png). NIfTI in the frame "ct" overlays the CT."""
        from ..workflows.image_output import save_image  # late import: a public method whose work is a higher layer's

        save_image(self, Path(path), frame)

    def save_dicom(self, path: str | os.PathLike[str]) -> None:
        """Write a DICOM series in the CT's study, with its patient's details, as a new folder or a .zip."""
        from ..workflows.image_output import save_dicom  # late import, likewise

        save_dicom([self], Path(path))


class Region(NamedTuple):
    """NaN where there are too few counts."""

    label: int
    fraction: float
    sigma: float
    clean_triples: float


@dataclass(frozen=True, eq=False)
class Ratio:
    """The three-photon share of all annihilations, its standard error, and the two-photon image that it rests on."""

    fraction: Image
    sigma: Image
    activity: Image
    regions: tuple[Region, ...]
    account: Account = field(repr=False)
    map_shift_errors: tuple[float, ...] = ()  # for each region: what a 2 mm shift of the mu-map would change

    def save(self, path: str | os.PathLike[str], frame: str = "scanner") -> None:
        """Write F.nii.gz, and beside it F.sigma.nii.gz, F.png and F.regions.csv. `frame` is as for an image."""
        from ..workflows.ratios import save_ratio  # late import: a public method whose work is a higher layer's

        save_ratio(self, path, frame)

    def save_dicom(self, path: str | os.PathLike[str]) -> None:
        """Write three DICOM series, as an image writes one: the activity, the fraction and its error."""
        from ..workflows.image_output import save_dicom  # late import, likewise

        save_dicom([self.activity, self.fraction, self.sigma], Path(path))
