"""The subcommands. Only the one that is called is imported, so that `trio --help` is quick."""

import argparse
import importlib
import re
from collections.abc import Sequence
from typing import Any

from ..version import __version__

# The module that has each one's NAME_arguments, and its line of help.
_COMMANDS = {
    "reconstruct": ("reconstruct", "find each event's vertex"),
    "image": ("image", "make an image of singles, events or vertices"),
    "ratio": ("image", "map the three-photon share of all annihilations"),
    "send": ("send", "send a scan to an acquisition of trio-serve"),
    "scanner": ("scanner", "show what was understood of a scanner, draw it, or write its table"),
    "check": ("calibrate", "check a scan's clock, detector and calibration"),
    "calibrate": ("calibrate", "find a scanner's gains, time offsets and resolutions"),
    "simulate-scan": ("scan", "simulate a real scan's singles: a body, crystals and a clock"),
    "simulate": ("simulate", "simulate registered triples, with their true vertices"),
    "study": ("study", "repeat the paper's experiment, for any scanner"),
    "plot-event": ("study", "draw one event's prior, likelihoods and posterior"),
    "bench": ("diagnose", "measure events per second, by backend and batch size"),
    "doctor": ("diagnose", "show which backend is used, and why; with --full, test and time each"),
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # an abbreviation would break when a flag is added
        self._negative_number_matcher = re.compile(r"-\.?\d|-[xyzXYZ](,|$)")  # -10,0,0 and -x,-y,z are values


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="trio", description="Vertices and images from three-photon PET events, in mm, ps and keV.")
    parser.add_argument("--version", action="version", version=f"trio-gpu {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    called = next((word for word in argv if word in _COMMANDS), None)
    for name, (module, text) in _COMMANDS.items():
        command = commands.add_parser(name, help=text)
        if name == called:
            home = importlib.import_module(f".{module}", __package__)
            getattr(home, f"{name.replace('-', '_')}_arguments")(command)
    return parser.parse_args(argv)
