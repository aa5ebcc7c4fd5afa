"""From vertices to images: a histogram, or list-mode MLEM with each event's own Gaussian."""

from typing import Any

from ..values.image import Image
from .images import make_image

__all__ = ["Image", "image_files", "make_image"]


def __getattr__(name: str) -> Any:
    if name != "image_files":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ..workflows.images import image_files  # late import: a public name here, whose work is a higher layer's

    return image_files
