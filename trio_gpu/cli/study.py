"""`trio study` and `trio plot-event`"""

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from .. import plots
from ..interface import (
    METHOD_NAMES,
    Reader,
    check_output,
    events_of,
    save_png,
    threshold_for,
    typical_event,
    write_tables,
)
from ..simulation import Point, simulate
from ..study import PAPER_MEAN_ERROR_MM, run_study
from ..values.errors import InputError
from ..values.events import Events
from ..values.presets import PRESETS
from ..values.scanner_values import as_scanner
from . import arguments as shared
from .printing import printable
from .simulate import add_randomness

_CHOICE = 1000


def study_arguments(parser: Any) -> None:
    parser.set_defaults(run=study)
    parser.add_argument("-n", "--events", type=shared.count, default=500_000, help="a position; default: 500000")
    parser.add_argument("-o", "--output", type=Path, default=Path("study"), metavar="FOLDER", help="default: study")
    parser.add_argument("--step-mm", type=float, help="between positions; default: 20, or less in a small scanner")
    shared.add_scanner(parser)
    add_randomness(parser)
    shared.add_backend(parser)


def plot_event_arguments(parser: Any) -> None:
    parser.set_defaults(run=plot_event)
    parser.add_argument("inputs", nargs="*", metavar="IN", help="event files; default: a simulated event, by --seed")
    parser.add_argument("--index", type=int, help="which event, counted from 0; default: a typical one")
    parser.add_argument("-o", "--output", type=Path, default=Path("event.png"), help="default: event.png")
    shared.add_scanner(parser, from_file=True)
    shared.add_reading(parser)


def study(arguments: argparse.Namespace) -> None:
    scanner, folder = as_scanner(arguments.scanner), arguments.output
    folder.mkdir(parents=True, exist_ok=True)
    rows = run_study(
        scanner, progress=True, **shared.chosen(arguments, "events seed threshold_kev step_mm backend threads")
    )
    write_tables(folder / "study.csv", [pa.Table.from_pylist(list(map(asdict, rows)))], dict)
    figures = plots.study_figures(rows)
    for name, figure in figures.items():
        save_png(figure, folder / f"{name}.png")

    threshold_kev = threshold_for(scanner, arguments.threshold_kev)
    print(f"{scanner}\n21 positions, {arguments.events:,} events each, threshold {threshold_kev:g} keV\n")
    print("method       mean error (mm)   paper   largest bias (mm)   unsolved    in 95% ellipsoid")
    for method, name in METHOD_NAMES.items():
        mine = [row for row in rows if row.method == method]
        mean, spread = np.mean([r.mean_error_mm for r in mine]), np.linalg.norm([r.mean_error_se_mm for r in mine])
        bias = max((abs(getattr(r, f"bias_{a}_mm")), getattr(r, f"bias_{a}_se_mm")) for r in mine for a in "xyz")
        paper = f"{PAPER_MEAN_ERROR_MM[method]:g}" if scanner == PRESETS["quadra"] else "-"
        covered = [row.coverage_95 for row in mine]
        print(
            f"{name:8}{f'{mean:.3f} ± {spread / len(mine):.3f}':>20}{paper:>8}{f'{bias[0]:.2f} ± {bias[1]:.2f}':>20}"
            f"{np.mean([r.unsolved_share for r in mine]):>11.4%}{f'{min(covered):.1%} to {max(covered):.1%}':>20}"
        )
    print(f"\nwrote study.csv, {', '.join(f'{name}.png' for name in figures)} to {printable(str(folder))}")


def _chosen_events(reader: Reader, index: int | None) -> Events:
    """That one, or the first few to choose from."""
    account = reader.account
    for events in events_of(reader):
        if index is None:
            return events[:_CHOICE]
        if 0 <= index < account.triples:
            first = index - (account.triples - len(events))
            return events[first : first + 1]
    reader.require_triples()
    raise InputError(f"there is no event {index}; the events are numbered 0 to {account.triples - 1}")


def plot_event(arguments: argparse.Namespace) -> None:
    check_output(arguments.output, arguments.inputs)
    if arguments.inputs:
        reader = Reader.of_inputs(arguments.inputs, arguments.scanner, shared.reading(arguments))
        scanner, event = reader.scanner, _chosen_events(reader, arguments.index)
    else:
        scanner = as_scanner(arguments.scanner or "quadra")
        count = _CHOICE if arguments.index is None else max(arguments.index, 0) + 1
        event = simulate(count, Point(), scanner, seed=arguments.seed)[0 if arguments.index is None else -1 :]
    index = 0
    if arguments.index is None:
        index = typical_event(event, scanner)
        print(f"event {index} is a typical one, by its chi2 and its uncertainty")
    save_png(plots.event_figure(event, index, scanner), arguments.output)
    print(f"wrote {printable(str(arguments.output))}")
