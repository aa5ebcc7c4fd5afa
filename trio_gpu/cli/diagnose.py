"""`trio doctor` and `trio bench`"""

import argparse
import importlib.util
import platform
from typing import Any

from ..interface import backends, bench
from ..version import __version__
from . import arguments as shared

_EXTRAS = {
    "maps": ["pydicom", "imagecodecs", "nrrd"],
    "root": ["uproot"],
    "hdf5": ["h5py"],
    "xlsx": ["openpyxl"],
    "dask": ["distributed"],
}


def _sizes(text: str) -> list[int]:
    return [shared.count(size) for size in text.split(",")]


def bench_arguments(parser: Any) -> None:
    parser.set_defaults(run=run_bench)
    parser.add_argument("--sizes", type=_sizes, default="1,100,1e4,1e6", metavar="N,...", help="default: %(default)s")
    parser.add_argument("--threads", type=shared.count, metavar="N", help="default: all cores")


def doctor_arguments(parser: Any) -> None:
    parser.set_defaults(run=doctor)


def doctor(arguments: argparse.Namespace) -> None:
    print(f"trio-gpu {__version__}, Python {platform.python_version()}, {platform.system()} {platform.machine()}")
    for name in backends.PREFERENCE:
        found = backends.probe(name)
        print(f"  {name:8}" + (f"not available: {found}" if isinstance(found, str) else f"ready: {found.detail}"))
    if versions := backends.cuda_versions():
        print(f"  {'':8}{versions}")
    print(f"auto uses {backends.resolve('auto').name}, the first of these that is ready")
    present = {extra: all(map(importlib.util.find_spec, modules)) for extra, modules in _EXTRAS.items()}
    for label, wanted in (("installed", True), ("missing", False)):
        print(f"extras {label}: {', '.join(extra for extra in present if present[extra] == wanted) or 'none'}")


def run_bench(arguments: argparse.Namespace) -> None:
    print(f"Events per second, TRIO on simulated Quadra events ({backends.resolve('auto').detail})")
    print(f"{'batch size':20}" + "".join(f"{size:>13,}" for size in arguments.sizes))
    for name, rates in bench(arguments.sizes, arguments.threads):
        cells = f"not available: {rates}" if isinstance(rates, str) else "".join(f"{rate:>13,.0f}" for rate in rates)
        print(f"{name:20}{cells}", flush=True)
