"""An image."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .account import Account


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
        from ..workflows.image_output import save_image  # late import: a public method whose work is a higher layer's

        save_image(self, Path(path))
