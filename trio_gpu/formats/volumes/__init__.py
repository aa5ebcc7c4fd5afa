"""Maps of the body and of regions, from the files that people have."""

from .reading import read_volume, volume_of_image

__all__ = ["read_volume", "volume_of_image"]
