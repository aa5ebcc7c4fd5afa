"""Images and figures as files."""

from pathlib import Path
from typing import Any

from ..formats.writers.atomic import whole_file
from ..formats.writers.nifti import nifti_bytes
from ..plots import three_slices, three_views
from ..plots.canvas import png, with_warnings
from ..values.errors import InputError
from ..values.image import Image

NIFTI_ENDINGS = (".nii.gz", ".nii")


def image_ending(path: Path, endings: tuple[str, ...] = (*NIFTI_ENDINGS, ".png")) -> str:
    for ending in endings:
        if path.name.lower().endswith(ending):
            return ending
    raise InputError(f"{path}: the image's name must end in {' or '.join(endings)}")


def beside(path: Path, ending: str) -> Path:
    """A NIfTI file's name with another ending."""
    return path.with_name(path.name[: -len(image_ending(path, NIFTI_ENDINGS))] + ending)


def image_bytes(image: Image, ending: str) -> bytes:
    if ending == ".png":
        figure = three_views(image) if image.mu_map is None else three_slices(image)
        return png(with_warnings(figure, image.account.warnings))
    plain = image.unit in ("decays", "vertices") and image.photons == 3
    content = image.method if plain else f"{image.method}, {image.unit}" + " of pairs" * (image.photons == 2)
    return nifti_bytes(image.data, image.affine, content, ending == ".nii.gz", image.account.warnings)


def save_image(image: Image, path: Path) -> None:
    data = image_bytes(image, image_ending(path))
    with whole_file(path) as file:
        file.write(data)


def save_png(figure: Any, path: Path) -> None:
    if path.suffix.lower() != ".png":
        raise InputError(f"{path}: the picture's name must end in .png")
    with whole_file(path) as file:
        file.write(png(figure))
