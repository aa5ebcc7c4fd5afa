"""Maps of the body and of regions, from the files that people have."""

from .nifti import read_volume

__all__ = ["read_volume"]
