"""From vertices to images: a histogram, or list-mode MLEM with each event's own Gaussian."""

from .image import Image
from .making import image_files, make_image

__all__ = ["Image", "image_files", "make_image"]
