"""`trio calibrate` and `trio check`"""

import argparse
from typing import Any

from .. import calibrate_files, check_files
from . import arguments as shared
from .printing import printable, show_warnings


def check_arguments(parser: Any) -> None:
    parser.set_defaults(run=run_check)
    parser.add_argument("inputs", nargs="+", metavar="IN", help="files of singles, in any supported format")
    parser.add_argument("-o", "--output", metavar="REPORT.html", help="also write a report with pictures")
    shared.add_scanner(parser, from_file=True)
    shared.add_backend(parser)
    shared.add_reading(parser)


def calibrate_arguments(parser: Any) -> None:
    parser.set_defaults(run=run_calibrate)
    parser.add_argument("inputs", nargs="+", metavar="IN", help="singles of a phantom, a study or a blank scan")
    text = "the calibrated scanner; its crystal table and a picture are written beside it"
    parser.add_argument("-o", "--output", required=True, metavar="NEW.toml", help=text)
    text = "a preset or a file, as trio scanner takes; default: the one that the input records"
    parser.add_argument("--scanner", help=text)
    shared.add_reading(parser)


def run_check(arguments: argparse.Namespace) -> None:
    options = shared.chosen(arguments, "output scanner backend threads") | shared.reading(arguments)
    account = check_files(arguments.inputs, **options, progress=True)
    shared.print_account(account)
    show_warnings()
    print(f"warnings: {len(account.warnings) or 'none'}")
    if arguments.output:
        print(f"wrote {printable(arguments.output)}")


def run_calibrate(arguments: argparse.Namespace) -> None:
    options = shared.chosen(arguments, "output scanner") | shared.reading(arguments)
    calibration = calibrate_files(arguments.inputs, **options, progress=True)
    shared.print_account(calibration)
    print(printable(f"wrote {', '.join(map(str, calibration.files))}"))
