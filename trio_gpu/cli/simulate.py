"""`trio simulate`"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from .. import write_events
from ..interface import backends, check_output
from ..simulation import ActivityMap, Cylinder, HotRods, Point, Sphere, simulate_chunks
from ..values.events import Events
from ..values.progress import progress_bar
from ..values.scanner_values import as_scanner, assuming
from . import arguments as shared
from .printing import printable

_SOURCES: dict[str, Callable[[Any], Any]] = {
    "point": lambda v: Point(*v),
    "cylinder": lambda v: Cylinder(v[0], v[1], v[2:5] or (0, 0, 0), *v[5:]),
    "sphere": lambda v: Sphere(v[0], v[1:4] or (0, 0, 0), *v[4:]),
    "activity-map": ActivityMap,
    "hot-rods": lambda _: HotRods(),
}


def add_randomness(parser: Any) -> None:
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    text = "on each measured energy; default: the scanner's, or else 30"
    parser.add_argument("--threshold-kev", type=float, metavar="E", help=text)


def add_sources(parser: Any) -> None:
    """They gather in `sources`, as (kind, values) in the order given."""
    text = "In mm. Each can be repeated, and they add up. C is a concentration, and A that of one millilitre."
    group = parser.add_argument_group("sources (default: a point at the centre)", text)

    def add(kind: str, parse: Callable[[str], Any], metavar: str) -> None:
        def source(text: str) -> tuple[str, Any]:
            return kind, parse(text)

        group.add_argument(f"--{kind}", type=source, metavar=metavar, dest="sources", action="append", default=[])

    add("point", shared.numbers(3, 4), "X,Y,Z[,A]")
    add("cylinder", shared.numbers(2, 5, 6), "RADIUS,LENGTH[,X,Y,Z[,C]]")
    add("sphere", shared.numbers(1, 4, 5), "RADIUS[,X,Y,Z[,C]]")
    add("activity-map", str, "MAP.nii.gz")
    text = "rods of 3 to 10 mm in six sectors"
    group.add_argument("--hot-rods", dest="sources", action="append_const", const=("hot-rods", None), help=text)


def sources_of(given: list[tuple[str, Any]]) -> list[Any]:
    once = [each for k, each in enumerate(given) if each[0] != "hot-rods" or each not in given[:k]]
    return [_SOURCES[kind](values) for kind, values in once] or [Point()]


def simulate_arguments(parser: Any) -> None:
    parser.set_defaults(run=run)
    parser.add_argument("-n", type=shared.count, required=True, help="registered triples, background included")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="OUT", help="such as events.parquet")
    shared.add_scanner(parser)
    text = "follows the photons through real crystals; default: auto"
    parser.add_argument("--backend", choices=backends.NAMES, default="auto", help=text)
    add_randomness(parser)
    add_sources(parser)
    add = parser.add_argument_group("background, as shares of -n; labelled in the true_kind column").add_argument
    add("--accidental", type=float, default=0, metavar="F", help="1: one photon is from another decay")
    add("--two-photon", type=float, default=0, metavar="F", help="2: a 511 keV pair and a stray hit")
    add("--scattered", type=float, default=0, metavar="F", help="3: one photon is Compton-scattered")


def run(arguments: argparse.Namespace) -> None:
    check_output(arguments.output, [path for kind, path in arguments.sources if kind == "activity-map"])
    by_kind = sorted(arguments.sources, key=lambda each: list(_SOURCES).index(each[0]))  # what a seed gives rests on it
    recorded = shared.chosen(arguments, "seed threshold_kev")
    recorded["scanner"] = assuming(as_scanner(arguments.scanner), ())
    background = shared.chosen(arguments, "accidental two_photon scattered")
    chunks = simulate_chunks(arguments.n, sources_of(by_kind), backend=arguments.backend, **recorded, **background)

    def shown() -> Iterator[Events]:
        with progress_bar(True, arguments.n, " events", "simulating") as bar:
            for chunk in chunks:
                yield chunk
                bar.update(len(chunk))

    write_events(shown(), arguments.output, **recorded)
    print(f"wrote {arguments.n:,} triples to {printable(str(arguments.output))}")
