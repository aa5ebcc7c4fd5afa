"""An image, and its files."""

import gzip
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..formats.writers.atomic import whole_file
from ..version import __version__
from .account import Account
from .errors import InputError, need


@dataclass(frozen=True, eq=False)
class Image:
    """`data` is (x, y, z): vertices per voxel for a histogram, and decays per voxel for MLEM.

    `affine` takes a voxel's index to its centre, in scanner millimetres. `log_likelihood` holds,
    up to a constant, that of the image with which each MLEM iteration began.
    """

    data: np.ndarray
    affine: np.ndarray
    method: str
    events_used: int
    account: Account
    backend: str = ""
    log_likelihood: tuple[float, ...] = ()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write NIfTI (.nii, .nii.gz), or a picture of three views (.png)."""
        data = encode(self, image_ending(Path(path)))
        with whole_file(Path(path)) as file:
            file.write(data)


def image_ending(path: Path, endings: tuple[str, ...] = (".nii.gz", ".nii", ".png")) -> str:
    for ending in endings:
        if path.name.lower().endswith(ending):
            return ending
    raise InputError(f"{path}: the image's name must end in {' or '.join(endings)}")


def encode(image: Image, ending: str) -> bytes:
    if ending == ".png":
        from ..plots import three_views
        from ..plots.canvas import png

        return png(three_views(image))
    nifti = need("nibabel", "image").Nifti1Image(image.data, image.affine)
    nifti.set_qform(image.affine, "scanner")
    nifti.set_sform(image.affine, "scanner")
    nifti.header.set_xyzt_units("mm")
    nifti.header["descrip"] = f"trio-gpu {__version__} format 1 {image.method}"
    return gzip.compress(nifti.to_bytes(), 1, mtime=0) if ending == ".nii.gz" else nifti.to_bytes()
