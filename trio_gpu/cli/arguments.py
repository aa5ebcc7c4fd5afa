"""Flags that several subcommands share."""

import argparse
from collections.abc import Callable
from decimal import Decimal
from typing import Any

from ..interface import backends
from ..values.errors import InputError
from ..values.isotopes import ISOTOPES
from ..values.presets import PRESETS
from ..values.selection import SELECTIONS
from .printing import printable


def print_account(account: Any) -> None:
    """Or anything else with a summary. Its warnings follow, once the command has ended."""
    print("\n".join(map(printable, account.summary().split("\n"))))


def numbers(*counts: int) -> Callable[[str], tuple[float, ...]]:
    def parse(text: str) -> tuple[float, ...]:
        try:
            if len(values := tuple(map(float, text.split(",")))) in counts:
                return values
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {' or '.join(map(str, counts))} numbers joined by commas")

    return parse


def count(text: str) -> int:
    """A positive whole number; 1e6 is one too."""
    try:
        if (value := Decimal(text)) == value.to_integral_value() and 0 < value < 2**63:
            return int(value)
    except ArithmeticError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")


def _mapping(text: str) -> tuple[str, str]:
    ours, sign, theirs = text.partition("=")
    if not (ours and sign and theirs):
        raise argparse.ArgumentTypeError(f"{text!r} is not like x1_mm=PosX1")
    return ours, theirs


def _limit(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.replace("-", "_"), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like apart_mm=200") from None


def add_scanner(parser: Any, from_file: bool = False) -> None:
    default = "the one that the input records, or else quadra" if from_file else "quadra"
    text = f"a preset ({', '.join(PRESETS)}) or a file, as trio scanner takes; default: {default}"
    parser.add_argument("--scanner", default=None if from_file else "quadra", help=text)


def add_backend(parser: Any) -> None:
    parser.add_argument("--backend", choices=backends.NAMES, default="auto")
    parser.add_argument("--threads", type=count, metavar="N", help="CPU threads; default: all cores")


def add_cut(parser: Any) -> None:
    text = "mark triples whose fit is less probable than P as spurious; 0.04 keeps about 95%% of true ones"
    parser.add_argument("--min-probability", type=float, metavar="P", help=text)
    text = "default: standard for a detector's raw view, and none for triples that were already chosen"
    parser.add_argument("--select", choices=SELECTIONS, help=text)
    text = "change a limit of the standard selection, as in apart_mm=200"
    parser.add_argument("--limit", type=_limit, action="append", default=[], metavar="NAME=VALUE", help=text)


def selection(arguments: argparse.Namespace) -> Any:
    if arguments.limit and arguments.select == "none":
        raise InputError("--limit changes the standard selection, which --select none turns off")
    return dict(arguments.limit) or arguments.select


def add_most_pairs(parser: Any) -> None:
    text = "beyond this, an even share of the pairs is kept; default: 2 million, or 10 for each good triple"
    parser.add_argument("--most-pairs", type=count, metavar="N", help=text)


def add_body(parser: Any) -> None:
    add, formats = parser.add_argument, "NIfTI, DICOM (a folder or a zip), MetaImage, NRRD, Interfile or Analyze"
    add("--mu-map", metavar="MAP", help=f"in 1/cm at 511 keV, or air; as {formats}")
    add("--ct", metavar="CT", help="in Hounsfield units, in those formats")
    add("--map-axes", metavar="AXES", help="the map's axes that are the scanner's x, y and z, as in -x,-y,z")
    add("--map-shift-mm", type=numbers(3), metavar="X,Y,Z", help="then move it so far, along the scanner's axes")


def add_isotope(parser: Any, meaning: str) -> None:
    parser.add_argument("--isotope", metavar="NAME", help=f"{', '.join(ISOTOPES)}; {meaning}")


def add_accept(parser: Any) -> None:
    text = "give the result despite this finding, which a refusal names; it can be repeated"
    parser.add_argument("--accept", action="append", default=[], metavar="CODE", help=text)


def add_reading(parser: Any) -> None:
    add_isotope(parser, "default: the one that the input records")
    add = parser.add_argument_group("reading").add_argument
    add("--units", default=(), metavar="U,...", help="for columns that name none, as in cm,ns,MeV")
    add(
        "--column",
        type=_mapping,
        action="append",
        default=[],
        metavar="OURS=THEIRS",
        help="as in t1_ns=TimeA, or t1_ns=4",
    )
    add("--decimal", choices=("point", "comma"), help="where a text table leaves it open")
    add("--encoding", help="of text ids in a legacy code page, as in cp1251")
    add("--text-ids", action="store_true", help="keep a text table's event ids as text")
    add("--tree", help="the ROOT tree, HDF5 group, MATLAB struct or sheet; 'singles' for PETSIRD's singles")
    add("--ids", choices=("auto", "shared", "per-file"), default="auto", help="whether the files share event ids")
    add("--window-ps", type=float, metavar="W", help="time window for singles with no event id")
    add("--energy-window-kev", type=numbers(2), metavar="LOW,HIGH", help="keep only the single hits within it")
    add("--smear", action="store_true", help="blur single hits with the scanner's resolutions")
    add("--seed", type=int, default=0, help="of --smear")
    add("--flip-tof", action="store_true", help="read PETSIRD's triple TOF with the other sign")


def chosen(arguments: argparse.Namespace, names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names.split()}


def reading(arguments: argparse.Namespace) -> dict[str, Any]:
    names = "units decimal encoding text_ids tree ids window_ps energy_window_kev smear seed flip_tof isotope"
    return chosen(arguments, names) | {"columns": dict(arguments.column)}
