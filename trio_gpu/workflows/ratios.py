"""Singles in, and the three-photon fraction out."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from ..formats.writers.atomic import whole_file
from ..formats.writers.tables import write_tables
from ..imaging.options import ImageOptions
from ..imaging.ratio import ratio_of
from ..inputs.reader import Reader
from ..plots import ratio_figure
from ..plots.canvas import png, with_warnings
from ..values.checks import number_within, whole_number
from ..values.codes import Results
from ..values.errors import InputError
from ..values.image import Ratio, Region
from ..values.scanner_values import ScannerLike
from ..values.volume import Volume
from .batch import warn_of
from .image_output import beside
from .images import ImageInput, image_options, split_options
from .maps import MapLike, as_volume

# The two-photon image must be sharp, or a hot spot would show; its noise does not matter.
RATIO_DEFAULTS: dict[str, Any] = {
    "voxel_mm": 4.0,
    "iterations": 10,
    "subsets": 8,
    "prior_strength": 0.002,
    "smooth_fwhm_mm": 25.0,
}


def ratio_of_reader(
    reader: Reader, options: ImageOptions, labels: Volume | None, calibrate: Sequence[float] | None
) -> tuple[Ratio, ImageInput]:
    if options.body is None:
        raise InputError("the ratio needs the physical model: give --mu-map or --ct, or air as the mu-map", "mu_map")
    known = None
    if calibrate is not None:
        if labels is None or len(calibrate) != 2:
            raise InputError(
                "calibrate takes a label of the regions and its fraction, so give regions too", "calibrate"
            )
        known = (
            whole_number("calibrate", int(calibrate[0]), -(2**31)),
            number_within("calibrate", calibrate[1], 1e-9, 0.999),
        )
    if options.photons != 3:
        reader.account.find("idle-option", "photons has no effect, since the ratio uses both pairs and triples")
    results = options.results(is_ratio=True) | (Results.NONE if labels is None else Results.REGIONS)
    source = ImageInput(reader, options, True, results)
    return ratio_of(source.chunks(), source.acquired, source.options, source.account, labels, known), source


def ratio_files(
    inputs: Any,
    scanner: ScannerLike | None = None,
    *,
    regions: MapLike | None = None,
    calibrate: tuple[int, float] | None = None,
    **options: Any,
) -> Ratio:
    """The three-photon share of all annihilations, for each voxel and for each labelled region.

    `inputs` are singles, or the files that they were reduced to. It takes the options of `image_files`, and needs
    `mu_map` or `ct`. `calibrate` is a region's label and its known fraction. docs/ratio.md has the method.
    """
    mine, for_reading = split_options(options)
    reader = Reader.of_inputs(inputs, scanner, for_reading)
    labels = None if regions is None else as_volume(regions, "a map of regions", "regions")
    ratio = ratio_of_reader(reader, image_options(RATIO_DEFAULTS | mine, reader.scanner), labels, calibrate)[0]
    warn_of(ratio.account.warnings)
    return ratio


def ratio_outputs(path: Path) -> list[Path]:
    """The fraction, its error, the picture and the regions."""
    nifti = ".nii.gz" if path.name.lower().endswith(".gz") else ".nii"
    return [path, beside(path, f".sigma{nifti}"), beside(path, ".png"), beside(path, ".regions.csv")]


def ratio_png(ratio: Ratio) -> bytes:
    return png(with_warnings(ratio_figure(ratio), ratio.account.warnings))


def region_table(ratio: Ratio) -> Any:
    columns = dict(zip(Region._fields, zip(*ratio.regions, strict=True), strict=True))
    columns["map_shift_error"] = ratio.map_shift_errors or (math.nan,) * len(ratio.regions)
    if ratio.account.warnings:
        columns["warnings"] = (f"warning: {'; '.join(ratio.account.warnings)}",) * len(ratio.regions)
    return pa.table(columns)


def save_ratio(ratio: Ratio, path: str | os.PathLike[str], frame: str) -> None:
    fraction, sigma, picture, regions = ratio_outputs(Path(path))
    ratio.fraction.save(fraction, frame)
    ratio.sigma.save(sigma, frame)
    with whole_file(picture) as file:
        file.write(ratio_png(ratio))
    write_tables(regions, [region_table(ratio)], dict)
