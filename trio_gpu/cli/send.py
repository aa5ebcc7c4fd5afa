"""`trio send`"""

import argparse
import os
from typing import Any

from .. import Client
from . import arguments as shared
from .printing import print_warning, printable


def send_arguments(parser: Any) -> None:
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("inputs", nargs="+", metavar="IN", help="files of singles, hits or triples; or - for a pipe")
    add("--url", required=True, help="of trio-serve, as in http://127.0.0.1:8000; its token is read from TRIO_TOKEN")
    add("--name", help="to list it under; default: the file's")
    add("--follow", action="store_true", help="send one file as it grows")
    add("--idle-seconds", type=float, metavar="S", help="it has ended once it has not grown for so long; default: 60")
    add("--keep-open", action="store_true", help="do not close the acquisition at the end")
    add("--acquisition", metavar="ID", help="send to this one, and open none")
    add("--retry-seconds", type=float, default=600, metavar="S", help="how long to wait for the service; default: 600")
    shared.add_scanner(parser, from_file=True)
    shared.add_cut(parser)
    shared.add_most_pairs(parser)
    shared.add_reading(parser)


def run(arguments: argparse.Namespace) -> None:
    options = shared.chosen(arguments, "scanner name acquisition follow min_probability most_pairs")
    options |= shared.reading(arguments) | {"select": shared.selection(arguments), "close": not arguments.keep_open}
    if arguments.idle_seconds is not None:
        options["idle_seconds"] = arguments.idle_seconds
        if not arguments.follow:
            print_warning("--idle-seconds has no effect without --follow")
    client = Client(arguments.url, os.environ.get("TRIO_TOKEN"), retry_seconds=arguments.retry_seconds)
    sent = client.send(arguments.inputs, **options, progress=True)
    shared.print_account(sent.account)
    print(f"acquisition {printable(sent.id)} is {'closed' if sent.is_closed else 'still open'}")
