"""From vertices to images: a histogram, or list-mode MLEM with each event's own Gaussian; and the ratio's map."""

from typing import Any

from ..values.image import Image, Ratio, Region

__all__ = ["Image", "Ratio", "Region", "image_files", "make_image"]


def __getattr__(name: str) -> Any:
    if name not in ("image_files", "make_image"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ..workflows import images  # late import: public names here, which read files and so are a higher layer's

    return getattr(images, name)
