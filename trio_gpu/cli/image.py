"""`trio image` and `trio ratio`"""

import argparse
import math
from pathlib import Path
from typing import Any

from .. import image_files, ratio_files
from ..interface import (
    FRAMES,
    IMAGE_METHODS,
    RATIO_DEFAULTS,
    ImageOptions,
    beside,
    check_dicom_output,
    check_frame,
    check_output,
    ratio_outputs,
    read_volume,
)
from ..values.account import Account
from ..values.image import Image, Ratio
from . import arguments as shared
from .printing import print_lines, printable, show_warnings

_SHARED = (
    "scanner voxel_mm fov_mm centre_mm iterations subsets smooth_fwhm_mm threshold_kev min_probability backend threads "
    "mu_map ct map_axes map_shift_mm align_map most_pairs prior_strength bq_per_ml seconds half_life_s accept"
)


def _field(text: str) -> tuple[float, ...] | str:
    return text if text == "auto" else shared.numbers(3)(text)


def _calibration(text: str) -> tuple[int, float]:
    label, _, fraction = text.partition("=")
    try:
        return int(label), float(fraction.removesuffix("%")) / (100 if fraction.endswith("%") else 1)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like 2=0.27% or 2=0.0027") from None


def _add_shared(parser: Any, smoothing: str, defaults: dict[str, Any]) -> None:
    add, said = parser.add_argument, "default: %(default)s"
    add("--voxel-mm", type=float, default=ImageOptions.voxel_mm, metavar="V", help=said)
    add("--fov-mm", type=_field, metavar="X,Y,Z", help="default: auto, fitted to the data; 200 each with --centre-mm")
    add("--centre-mm", type=shared.numbers(3), metavar="X,Y,Z", help="of a field that is given; default: 0,0,0")
    add("--verbose", action="store_true", help="also print the routine notes, which the output's metadata holds")
    shared.add_accept(parser)
    add("--iterations", type=shared.count, default=ImageOptions.iterations, metavar="K", help=said)
    add("--subsets", type=shared.count, default=ImageOptions.subsets, metavar="S", help=f"ordered subsets; {said}")
    add("--smooth-fwhm-mm", type=float, default=0, metavar="W", help=f"{smoothing}; {said}")
    add("--prior-strength", type=float, metavar="B", help="of the penalty on noise, from 0 to 1; see the manual")
    add("--threshold-kev", type=float, metavar="E", help="of the data; default: as the input records, or else 30")
    shared.add_most_pairs(parser)
    model = parser.add_argument_group("the physical model: attenuation, efficiency, scatter and accidentals")
    shared.add_body(model)
    model.add_argument("--align-map", action="store_true", help="find the map's axes and shift from the pairs")
    model.add_argument("--frame", choices=FRAMES, default="scanner", help="of the NIfTI output; ct overlays the map")
    model.add_argument("--dicom", type=Path, metavar="FOLDER", help="or a .zip: also write DICOM, in the CT's study")
    model.add_argument("--bq-per-ml", action="store_true", help="in place of decays per voxel")
    model.add_argument("--seconds", type=float, metavar="S", help="the scan's duration, if the input does not tell")
    model.add_argument("--half-life-s", type=float, metavar="T", help="for Bq/mL at the start; default: the isotope's")
    shared.add_scanner(parser, from_file=True)
    shared.add_cut(parser)
    shared.add_backend(parser)
    shared.add_reading(parser)
    parser.set_defaults(**defaults)


def image_arguments(parser: Any) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="IN", help="files of singles or events, or the output of trio reconstruct")
    add("-o", "--output", type=Path, required=True, metavar="OUT.nii.gz", help="OUT.png is written beside it")
    add("--method", choices=IMAGE_METHODS, default=ImageOptions.method)
    add("--photons", type=int, choices=(2, 3), default=3, help="2 makes the ordinary TOF image of the pairs")
    _add_shared(parser, "smooth afterwards with a Gaussian", {"run": run_image})


def ratio_arguments(parser: Any) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="IN", help="files of singles, or a campaign's folder")
    text = "F.sigma.nii.gz, F.png and F.regions.csv are written beside it"
    add("-o", "--output", type=Path, required=True, metavar="F.nii.gz", help=text)
    add("--regions", metavar="LABELS", help="a map that numbers the regions, drawn on the CT or the mu-map")
    add("--calibrate", type=_calibration, metavar="LABEL=F", help="scale all by a known fraction, as in 1=0.52%%")
    _add_shared(parser, "the window in which each voxel's fraction is fitted", {"run": run_ratio, **RATIO_DEFAULTS})


def _with_map_read(arguments: argparse.Namespace) -> dict[str, Any]:
    """Output that cannot be given is refused before the work, which needs the map's frame."""
    if arguments.frame == "scanner" and not arguments.dicom:
        return {}
    name, what = ("ct", "a CT") if arguments.ct else ("mu_map", "a mu-map")
    path = getattr(arguments, name)
    volume = read_volume(path, what, name) if path and path.lower() != "air" else None
    check_frame(volume.frame if volume else None, arguments.frame, bool(arguments.dicom))
    return {name: volume}


def _options(arguments: argparse.Namespace, outputs: list[Path], *maps: str | None) -> dict[str, Any]:
    inputs = [*arguments.inputs, *filter(None, (arguments.mu_map, arguments.ct, *maps))]
    for path in outputs:
        check_output(path, inputs)
    if arguments.dicom:
        check_dicom_output(arguments.dicom, inputs)
    options = shared.chosen(arguments, _SHARED) | shared.reading(arguments) | _with_map_read(arguments)
    return options | {"select": shared.selection(arguments), "progress": True}


def _save_dicom(result: Image | Ratio, path: Path | None) -> None:
    if path:
        result.save_dicom(path)
        print(printable(f"wrote {path}, which holds the patient's details from the CT"))


def _print_findings(account: Account, verbose: bool) -> None:
    show_warnings()
    print_lines(*account.note_lines(routine=verbose), *account.count_lines())


def run_image(arguments: argparse.Namespace) -> None:
    output, picture = arguments.output, beside(arguments.output, ".png")
    options = _options(arguments, [output, picture]) | shared.chosen(arguments, "method photons")
    image = image_files(arguments.inputs, **options)
    image.save(output, arguments.frame)
    image.save(picture)
    print(
        f"image: {' × '.join(map(str, image.data.shape))} voxels by {image.method}, from {image.events_used:,} events"
    )
    print(printable(f"wrote {output} and {picture}"))
    _save_dicom(image, arguments.dicom)
    _print_findings(image.account, arguments.verbose)


def run_ratio(arguments: argparse.Namespace) -> None:
    outputs = ratio_outputs(arguments.output)
    options = _options(arguments, outputs, arguments.regions) | shared.chosen(arguments, "regions calibrate")
    ratio = ratio_files(arguments.inputs, **options)
    ratio.save(arguments.output, arguments.frame)
    is_fitted = ratio.account.has("field-fitted")
    unlabelled = "the whole" if is_fitted else "the given field of view"
    for (label, fraction, sigma, _), shift in zip(ratio.regions, ratio.map_shift_errors, strict=True):
        value = f"{fraction:.4%} ± {sigma:.4%}; a 2 mm shift of the map would change it by about {shift:.4%}"
        value = "too few counts" if math.isnan(fraction) else value
        print(f"three-photon fraction of {f'region {label}' if label else unlabelled}: {value}")
    print(printable(f"wrote {', '.join(map(str, outputs))}"))
    _save_dicom(ratio, arguments.dicom)
    _print_findings(ratio.account, arguments.verbose)
