"""`trio scanner`"""

import argparse
from pathlib import Path
from typing import Any

from ..interface import description, files_read, save_scanner
from ..values.presets import PRESETS
from ..values.scanner_values import as_scanner
from .printing import printable


def scanner_arguments(parser: Any) -> None:
    parser.set_defaults(run=run)
    text = (
        f"a preset ({', '.join(PRESETS)}); a TOML file; a crystal table; a scanner file of CASToR, YRT-PET, STIR, "
        "GATE 10 or PETSIRD; or one of our outputs"
    )
    parser.add_argument("scanner", metavar="SCANNER", help=text)
    text = "a picture (.png), its crystal table (.csv, .parquet, ...) or a scanner file (.toml); it can be repeated"
    parser.add_argument("-o", "--output", type=Path, action="append", default=[], metavar="OUT", help=text)


def run(arguments: argparse.Namespace) -> None:
    with files_read() as inputs:
        scanner = as_scanner(arguments.scanner)
    print("\n".join(map(printable, description(scanner))))
    for output in arguments.output:
        print(printable(f"wrote {', '.join(map(str, save_scanner(scanner, output, inputs)))}"))
