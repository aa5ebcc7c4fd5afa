"""`trio simulate`"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .. import write_events
from ..interface import DEFAULT_THRESHOLD_KEV, check_output
from ..simulation import ActivityMap, Cylinder, HotRods, Point, Sphere, simulate_chunks
from ..values.events import Events
from ..values.progress import progress_bar
from . import arguments as shared


def add_randomness(parser: Any) -> None:
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    text = "on each measured energy; default: %(default)s"
    parser.add_argument("--threshold-kev", type=float, default=DEFAULT_THRESHOLD_KEV, metavar="E", help=text)


def register(commands: Any) -> None:
    parser = commands.add_parser("simulate", help="simulate registered triples, with their true vertices")
    parser.set_defaults(run=run)
    parser.add_argument("-n", type=shared.count, required=True, help="registered triples, background included")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="OUT", help="such as events.parquet")
    shared.add_scanner(parser)
    add_randomness(parser)
    text = "In mm. Each can be repeated, and they add up. C is a concentration, and A that of one millilitre."
    add = parser.add_argument_group("sources (default: a point at the centre)", text).add_argument
    many = {"action": "append", "default": []}
    add("--point", type=shared.numbers(3, 4), metavar="X,Y,Z[,A]", **many)
    add("--cylinder", type=shared.numbers(2, 5, 6), metavar="RADIUS,LENGTH[,X,Y,Z[,C]]", **many)
    add("--sphere", type=shared.numbers(1, 4, 5), metavar="RADIUS[,X,Y,Z[,C]]", **many)
    add("--activity-map", metavar="MAP.nii.gz", **many)
    add("--hot-rods", action="store_true", help="rods of 3 to 10 mm in six sectors")
    add = parser.add_argument_group("background, as shares of -n; labelled in the true_kind column").add_argument
    add("--accidental", type=float, default=0, metavar="F", help="1: one photon is from another decay")
    add("--two-photon", type=float, default=0, metavar="F", help="2: a 511 keV pair and a stray hit")
    add("--scattered", type=float, default=0, metavar="F", help="3: one photon is Compton-scattered")


def _sources(arguments: argparse.Namespace) -> list[Any]:
    sources: list[Any] = [Point(*values) for values in arguments.point]
    sources += [Cylinder(v[0], v[1], v[2:5] or (0, 0, 0), *v[5:]) for v in arguments.cylinder]
    sources += [Sphere(v[0], v[1:4] or (0, 0, 0), *v[4:]) for v in arguments.sphere]
    sources += map(ActivityMap, arguments.activity_map)
    return [*sources, HotRods()] if arguments.hot_rods else sources or [Point()]


def run(arguments: argparse.Namespace) -> None:
    check_output(arguments.output, arguments.activity_map)
    recorded = shared.chosen(arguments, "scanner seed threshold_kev")
    background = shared.chosen(arguments, "accidental two_photon scattered")
    chunks = simulate_chunks(arguments.n, _sources(arguments), **recorded, **background)

    def shown() -> Iterator[Events]:
        with progress_bar(True, arguments.n, " events", "simulating") as bar:
            for chunk in chunks:
                yield chunk
                bar.update(len(chunk))

    write_events(shown(), arguments.output, **recorded)
    print(f"wrote {arguments.n:,} triples to {shared.printable(str(arguments.output))}")
