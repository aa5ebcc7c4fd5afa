"""Images and figures as files."""

from pathlib import Path
from typing import Any

from ..formats.nifti import nifti_bytes
from ..formats.writers.atomic import whole_file
from ..plots import three_views
from ..plots.canvas import png
from ..values.errors import InputError
from ..values.image import Image


def image_ending(path: Path, endings: tuple[str, ...] = (".nii.gz", ".nii", ".png")) -> str:
    for ending in endings:
        if path.name.lower().endswith(ending):
            return ending
    raise InputError(f"{path}: the image's name must end in {' or '.join(endings)}")


def image_bytes(image: Image, ending: str) -> bytes:
    if ending == ".png":
        return png(three_views(image))
    return nifti_bytes(image.data, image.affine, image.method, zipped=ending == ".nii.gz")


def save_image(image: Image, path: Path) -> None:
    data = image_bytes(image, image_ending(path))
    with whole_file(path) as file:
        file.write(data)


def save_png(figure: Any, path: Path) -> None:
    if path.suffix.lower() != ".png":
        raise InputError(f"{path}: the picture's name must end in .png")
    with whole_file(path) as file:
        file.write(png(figure))
