"""`trio image`"""

import argparse
from pathlib import Path
from typing import Any

from .. import image_files
from ..interface import IMAGE_METHODS, ImageOptions, check_output, image_ending
from ..values.errors import need
from . import arguments as shared


def register(commands: Any) -> None:
    parser = commands.add_parser("image", help="make an image of events or of vertices")
    parser.set_defaults(run=run)
    add, three = parser.add_argument, shared.numbers(3)
    add("inputs", nargs="+", metavar="IN", help="event files, or the output of trio reconstruct")
    add("-o", "--output", type=Path, required=True, metavar="OUT.nii.gz", help="OUT.png is written beside it")
    add("--method", choices=IMAGE_METHODS, default=ImageOptions.method)
    add("--voxel-mm", type=float, default=ImageOptions.voxel_mm, metavar="V", help="default: %(default)s")
    add("--fov-mm", type=three, default=ImageOptions.fov_mm, metavar="X,Y,Z", help="default: 200,200,200")
    add(
        "--centre-mm", type=three, default=ImageOptions.centre_mm, metavar="X,Y,Z", help="default: the scanner's centre"
    )
    add("--iterations", type=shared.count, default=ImageOptions.iterations, metavar="K", help="default: %(default)s")
    add("--subsets", type=shared.count, default=ImageOptions.subsets, metavar="S", help="ordered subsets; default: 1")
    add("--smooth-fwhm-mm", type=float, default=0, metavar="W", help="smooth afterwards with a Gaussian")
    add("--threshold-kev", type=float, metavar="E", help="of the data; default: as the input records, or else 30")
    shared.add_scanner(parser, from_file=True)
    shared.add_cut(parser)
    shared.add_backend(parser)
    shared.add_reading(parser)


def run(arguments: argparse.Namespace) -> None:
    output = arguments.output
    picture = output.with_name(output.name[: -len(image_ending(output, (".nii.gz", ".nii")))] + ".png")
    for path, module in ((output, "nibabel"), (picture, "matplotlib")):
        check_output(path, arguments.inputs)
        need(module, "image")
    names = "scanner method voxel_mm fov_mm centre_mm iterations subsets smooth_fwhm_mm threshold_kev min_probability"
    options = shared.chosen(arguments, f"{names} backend threads") | shared.reading(arguments)
    image = image_files(arguments.inputs, progress=True, **options)
    image.save(output)
    image.save(picture)
    shared.print_account(image.account)
    print(
        f"image: {' × '.join(map(str, image.data.shape))} voxels by {image.method}, from {image.events_used:,} events"
    )
    print(shared.printable(f"wrote {output} and {picture}"))
