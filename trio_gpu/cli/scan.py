"""`trio simulate-scan`"""

import argparse
from pathlib import Path
from typing import Any

from .. import simulate_scan
from ..interface import DEFAULT_FRACTION, NIFTI_ENDINGS, check_output, image_ending
from . import arguments as shared
from .printing import printable
from .simulate import add_randomness, add_sources, sources_of


def _numbers(text: str) -> tuple[float, ...]:
    return shared.numbers(text.count(",") + 1)(text)


def _fraction(text: str) -> list[float] | str:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        return text


def simulate_scan_arguments(parser: Any) -> None:
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="such as singles.arrow, the quickest")
    add("--activity-mbq", type=float, required=True, metavar="A", help="of all sources together")
    add("--seconds", type=float, required=True, metavar="S", help="10 MBq give about 33 million singles a second")
    text = "a number, one for each source in the order given, or a map; default: %(default)s"
    add("--three-photon-fraction", type=_fraction, default=DEFAULT_FRACTION, metavar="F", help=text)
    shared.add_isotope(parser, "it decays, and has prompt photons and a positron range")
    text = "of ortho-positronium, or one for each source; default: water's 1800"
    add("--lifetime-ps", type=_numbers, metavar="T", help=text)
    add("--crystal-ids", action="store_true", help="write each single's crystal id in place of its position")
    add("--intrinsic-mbq", type=float, metavar="A", help="of the crystals' Lu-176; default: the scanner's")
    shared.add_scanner(parser)
    add_randomness(parser)
    shared.add_backend(parser)
    add_sources(parser)
    body = parser.add_argument_group("the body (default: none)")
    body.add_argument("--water-cylinder", type=shared.numbers(2, 5), metavar="RADIUS,LENGTH[,X,Y,Z]", help="in mm")
    shared.add_body(body)
    add = parser.add_argument_group("the truth").add_argument
    add("--no-truth", action="store_true", help="leave out the true_ columns, which halves the file")
    add("--save-activity", type=Path, metavar="A.nii.gz", help="the true activity, in Bq/mL")
    add("--save-mu-map", type=Path, metavar="MU.nii.gz", help="the body, in 1/cm")
    add("--voxel-mm", type=float, default=2.0, metavar="V", help="of those two; default: 2")


def run(arguments: argparse.Namespace) -> None:
    given = [arguments.mu_map, arguments.ct, arguments.three_photon_fraction, *(v for _, v in arguments.sources)]
    maps = list(filter(None, (arguments.save_activity, arguments.save_mu_map)))
    for path in (arguments.output, *maps):
        check_output(path, [each for each in given if isinstance(each, str)])
    for path in maps:
        image_ending(path, NIFTI_ENDINGS)
    names = "activity_mbq seconds water_cylinder mu_map ct map_axes map_shift_mm three_photon_fraction intrinsic_mbq"
    options = shared.chosen(
        arguments, f"{names} isotope lifetime_ps threshold_kev crystal_ids scanner seed threads backend"
    )
    scan = simulate_scan(sources_of(arguments.sources), truth=not arguments.no_truth, **options)
    for path, truth in ((arguments.save_activity, scan.activity), (arguments.save_mu_map, scan.mu_map)):
        if path:
            truth(arguments.voxel_mm).save(path)
    singles = scan.save(arguments.output, progress=True)
    if not arguments.sources:
        print("note: no source was given, so it is a point at the centre")
    print(
        f"{singles:,} singles in {arguments.seconds:g} s, which is {singles / arguments.seconds / 1e6:.4g} M a second"
    )
    print(printable(f"wrote {', '.join(map(str, (arguments.output, *maps)))}"))
