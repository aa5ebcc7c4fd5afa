"""NIfTI volumes, whose affine gives scanner millimetres."""

import gzip
import math
import os

import numpy as np

from ..values.errors import InputError, need
from ..version import __version__


def nifti_bytes(data: np.ndarray, affine: np.ndarray, content: str, zipped: bool) -> bytes:
    nifti = need("nibabel", "image").Nifti1Image(data, affine)
    nifti.set_qform(affine, "scanner")
    nifti.set_sform(affine, "scanner")
    nifti.header.set_xyzt_units("mm")
    nifti.header["descrip"] = f"trio-gpu {__version__} format 1 {content}"
    return gzip.compress(nifti.to_bytes(), 1, mtime=0) if zipped else nifti.to_bytes()


def read_volume(path: str | os.PathLike[str], what: str, field: str) -> tuple[np.ndarray, np.ndarray]:
    """The (x, y, z) values, and the 3 x 4 matrix from a voxel's index to its centre in mm."""
    nibabel = need("nibabel", "image")
    try:
        image = nibabel.load(path)
        volume = image.get_fdata(dtype=np.float32)
        unit = image.header.get_xyzt_units()[0]
    except Exception as error:  # nibabel, gzip and zlib each have their own
        raise InputError(f"{path}: cannot be read as NIfTI ({error})", field) from error
    if volume.ndim < 3 or volume.size != math.prod(volume.shape[:3]):
        raise InputError(f"{path}: {what} has three dimensions, not the shape {volume.shape}", field)
    return volume.reshape(volume.shape[:3]), image.affine[:3] * {"meter": 1e3, "micron": 1e-3}.get(unit, 1)
