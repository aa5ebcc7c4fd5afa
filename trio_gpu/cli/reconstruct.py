"""`trio reconstruct`"""

import argparse
import os
from typing import Any

from .. import Client, reconstruct_files, run_campaign
from ..interface import DEFAULT_ITERATIONS, METHODS, WRITERS
from ..values.errors import InputError
from . import arguments as shared
from .printing import print_warning, printable


def reconstruct_arguments(parser: Any) -> None:
    parser.set_defaults(run=run)
    parser.add_argument("inputs", nargs="+", metavar="IN", help="event files of any supported format")
    text = f"a file ending in .{', .'.join(WRITERS)}; or a folder/ for one part per input"
    parser.add_argument("-o", "--output", required=True, metavar="OUT", help=text)
    shared.add_scanner(parser, from_file=True)
    parser.add_argument("--method", choices=METHODS, default="trio")
    text = "of Nelder-Mead; default: %(default)s"
    parser.add_argument("--iterations", type=int, default=DEFAULT_ITERATIONS, metavar="K", help=text)
    shared.add_cut(parser)
    text = "also write the photopeak pairs and delayed windows of singles, for trio ratio; default: in a campaign"
    parser.add_argument("--pairs", action=argparse.BooleanOptionalAction, help=text)
    shared.add_most_pairs(parser)
    parser.add_argument("--plot-selection", metavar="OUT.png", help="draw the triples before and after the selection")
    shared.add_accept(parser)
    shared.add_backend(parser)
    shared.add_reading(parser)
    add = parser.add_argument_group("elsewhere").add_argument
    add("--url", help="send the events to this trio-serve; its token is read from TRIO_TOKEN")
    add("--retry-seconds", type=float, default=60, metavar="S", help="how long to retry a batch; default: 60")
    add("--scheduler", metavar="ADDRESS", help="run the parts on this Dask scheduler")
    add("--workers", type=shared.count, metavar="N", help="run the parts on a local Dask cluster")
    add("--part-format", choices=WRITERS, default="parquet", help="default: parquet")


def run(arguments: argparse.Namespace) -> None:
    options = shared.chosen(arguments, "scanner method backend threads iterations min_probability accept")
    options |= shared.chosen(arguments, "pairs most_pairs plot_selection") | {"select": shared.selection(arguments)}
    options |= shared.reading(arguments) | {"progress": True}
    output = arguments.output
    if arguments.retry_seconds != 60 and not arguments.url:
        print_warning("--retry-seconds has no effect without --url")
    if arguments.url:
        if arguments.backend != "auto":
            print_warning("--backend has no effect on the fit, which the service does on its own backend")
        options["client"] = Client(arguments.url, os.environ.get("TRIO_TOKEN"), retry_seconds=arguments.retry_seconds)
    if os.path.isdir(output) or output.endswith(("/", os.sep)) or arguments.scheduler or arguments.workers:
        if output.lower().endswith(tuple(f".{ending}" for ending in WRITERS)) and not os.path.isdir(output):
            raise InputError(f"{output}: a campaign writes one part per input, so give a folder, and --part-format")
        options |= shared.chosen(arguments, "part_format scheduler workers")
        shared.print_account(run_campaign(arguments.inputs, output, **options))
    else:
        if arguments.part_format != "parquet":
            print_warning("--part-format has no effect, since the output is one file and not a folder")
        shared.print_account(reconstruct_files(arguments.inputs, output, **options))
    print(f"wrote {printable(output)}")
