"""`trio doctor` and `trio bench`"""

import argparse
from pathlib import Path
from typing import Any

from ..doctor import machine
from ..doctor.full import REPORT_NAME, check_fully
from ..interface import backends, bench
from ..values.errors import InputError
from . import arguments as shared
from .printing import printable


def _sizes(text: str) -> list[int]:
    return [shared.count(size) for size in text.split(",")]


def bench_arguments(parser: Any) -> None:
    parser.set_defaults(run=run_bench)
    parser.add_argument("--sizes", type=_sizes, default="1,100,1e4,1e6", metavar="N,...", help="default: %(default)s")
    parser.add_argument("--threads", type=shared.count, metavar="N", help="default: all cores")


def doctor_arguments(parser: Any) -> None:
    parser.set_defaults(run=doctor)
    text = "run every kernel and a small scan on each backend; compare them, time them, and write a report"
    parser.add_argument("--full", action="store_true", help=text)
    text = "fail if this backend is absent, and with --full check only it; default: all that are present"
    parser.add_argument("--backend", choices=backends.PREFERENCE, help=text)
    text = f"where --full writes {REPORT_NAME}; default: the current folder"
    parser.add_argument("-o", "--output", type=Path, metavar="FOLDER", help=text)


def doctor(arguments: argparse.Namespace) -> int:
    if arguments.full:
        folder = arguments.output or Path()
        is_well = check_fully(arguments.backend, folder, lambda line: print(line, flush=True))
        print(f"wrote {printable(str(folder / REPORT_NAME))}")
        return 0 if is_well else 1
    if arguments.output:
        raise InputError("only --full writes a report, so give that too")
    print("\n".join(machine.described()))
    backends.resolve(arguments.backend or "auto")
    return 0


def run_bench(arguments: argparse.Namespace) -> None:
    print(f"Events per second, TRIO on simulated Quadra events ({backends.resolve('auto').detail})")
    print(f"{'batch size':20}" + "".join(f"{size:>13,}" for size in arguments.sizes))
    for name, rates in bench(arguments.sizes, arguments.threads):
        cells = f"not available: {rates}" if isinstance(rates, str) else "".join(f"{rate:>13,.0f}" for rate in rates)
        print(f"{name:20}{cells}", flush=True)
