"""Images and figures as files."""

import io
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..formats.writers.atomic import check_folder, check_output, whole_file, whole_folder
from ..formats.writers.dicom import dicom_files
from ..formats.writers.nifti import nifti_bytes
from ..plots import three_slices, three_views
from ..plots.canvas import png, with_warnings
from ..values.checks import one_of
from ..values.errors import InputError
from ..values.image import Image
from ..values.volume import Frame

NIFTI_ENDINGS = (".nii.gz", ".nii")
FRAMES = ("scanner", "ct")


def image_ending(path: Path, endings: tuple[str, ...] = (*NIFTI_ENDINGS, ".png")) -> str:
    for ending in endings:
        if path.name.lower().endswith(ending):
            return ending
    raise InputError(f"{path}: the image's name must end in {' or '.join(endings)}")


def beside(path: Path, ending: str) -> Path:
    """A NIfTI file's name with another ending."""
    return path.with_name(path.name[: -len(image_ending(path, NIFTI_ENDINGS))] + ending)


def check_frame(known: Frame | None, frame: str = "scanner", dicom: bool = False) -> None:
    """Whether results can be given back so. It can be asked of the map, before there are any."""
    if one_of("frame", frame, FRAMES) == "ct" and known is None:
        raise InputError("results can be given in the CT's frame only if a CT or a mu-map corrected them", "frame")
    if dicom and (known is None or known.study is None):
        advice = "for other formats, --frame ct gives NIfTI that overlays them"
        raise InputError(f"DICOM output needs a CT in DICOM, whose study it joins; {advice}", "dicom")


def image_bytes(image: Image, ending: str, frame: str = "scanner") -> bytes:
    check_frame(image.frame, frame)
    if ending == ".png":
        figure = three_views(image) if image.mu_map is None else three_slices(image)
        return png(with_warnings(figure, image.account.warnings))
    plain = image.unit in ("decays", "vertices") and image.photons == 3
    by_pairs = ", by pairs" if image.unit == "Bq/mL" else " of pairs"
    content = image.method if plain else f"{image.method}, {image.full_unit}" + by_pairs * (image.photons == 2)
    affine = image.frame.to_ras @ image.affine if image.frame and frame == "ct" else image.affine
    return nifti_bytes(image.data, affine, content, ending == ".nii.gz", image.account.findings)


def save_image(image: Image, path: Path, frame: str) -> None:
    data = image_bytes(image, image_ending(path), frame)
    with whole_file(path) as file:
        file.write(data)


def dicom_zip(images: Sequence[Image]) -> bytes:
    """A series for each."""
    check_frame(images[0].frame, dicom=True)
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for image in images:
            for name, data in dicom_files(image):
                archive.writestr(name, data)
    return content.getvalue()


def check_dicom_output(path: Path, inputs: Sequence[str] = ()) -> None:
    if path.suffix.lower() == ".zip":
        check_output(path, inputs)
    else:
        check_folder(path)


def save_dicom(images: Sequence[Image], path: Path) -> None:
    content = dicom_zip(images)
    if path.suffix.lower() == ".zip":
        with whole_file(path) as file:
            file.write(content)
    else:
        with whole_folder(path) as folder:
            zipfile.ZipFile(io.BytesIO(content)).extractall(folder)


def save_png(figure: Any, path: Path) -> None:
    if path.suffix.lower() != ".png":
        raise InputError(f"{path}: the picture's name must end in .png")
    with whole_file(path) as file:
        file.write(png(figure))
