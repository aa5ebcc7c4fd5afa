"""From vertices to images: a histogram, or list-mode MLEM with each event's own Gaussian."""

from ..values.image import Image
from .reconstruction import image_files, make_image

__all__ = ["Image", "image_files", "make_image"]
