"""Triples in and out of files, with no fit."""

import itertools
import os
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ..chain.triples import TripleChain
from ..formats.schema import event_table, metadata
from ..formats.writers.tables import write_tables
from ..inputs.reader import Reader
from ..values.checks import unit_findings
from ..values.codes import OF_THE_SCANNER
from ..values.errors import InputWarning
from ..values.events import Events, concatenate, no_events
from ..values.scanner_values import DEFAULT_SCANNER, ScannerLike, as_scanner
from ..values.stored_findings import as_stored


def events_of(reader: Reader) -> Iterator[Events]:
    """For a caller who fits them, so that only their units are judged here."""
    account, scanner = reader.account, reader.scanner if reader.knows_scanner else None
    if reader.no_energies:
        account.find("no-energies", f"{reader.no_energies}; the energies are NaN, so only TReco can use these events")
    for run in map(reader.opened, reader.runs()):
        chain = TripleChain(reader, run.plan)
        raw = chain.raw and not reader.no_energies
        for number, events in enumerate(chain.push(reader.read(run), ends=True)):
            for finding in unit_findings(*events.arrays, reader.scanner) if number == 0 else ():
                account.enter(finding.of(f"{run.plan.where}:"))
            rows = *events.arrays, events.labels, events.time_step_ps
            yield Events(
                *rows, scanner, reader.threshold_kev, raw, tuple(each for each in account.findings if each.is_warning)
            )
    reader.warn_of_idle_options()


class EventReader:
    """Iterate over it, once, for chunks of `Events` from files of any supported format, or from a table.

    `scanner` is the one given, or else the one that the first file records, or else the Quadra.
    `account` tells what was read and left out. The options are those of docs/formats.md.
    """

    def __init__(self, inputs: Any, scanner: ScannerLike | None = None, **options: Any) -> None:
        self._reader = Reader.of_inputs(inputs, scanner, options)
        self.scanner, self.account = self._reader.scanner, self._reader.account

    def __iter__(self) -> Iterator[Events]:
        return events_of(self._reader)


def read_events(inputs: Any, scanner: ScannerLike | None = None, **options: Any) -> Events:
    """All events of the files, or of a pandas, Polars or Arrow table.

    An `InputWarning` tells of rows left out, and of any notes.
    """
    reader = Reader.of_inputs(inputs, scanner, options)
    events, account = concatenate(events_of(reader)), reader.account
    reader.require_triples()
    if account.left_out or any(finding.code not in OF_THE_SCANNER for finding in account.findings):
        warnings.warn(f"formed {len(events):,} triples: {account.held()}", InputWarning, stacklevel=2)
    return events


def write_events(
    events: Events | Iterable[Events],
    output: str | os.PathLike[str],
    scanner: ScannerLike | None = None,
    *,
    threshold_kev: float | None = None,
    seed: int | None = None,
) -> None:
    """Write an event table. It records the other arguments, or else the events' own scanner and threshold."""
    chunks = iter([events] if isinstance(events, Events) else events)
    given = None if scanner is None else as_scanner(scanner)
    first = next(chunks, no_events())
    known = {"threshold_kev": first.threshold_kev if threshold_kev is None else threshold_kev, "seed": seed}
    about = {key: value for key, value in known.items() if value is not None} | as_stored(first.findings)
    described = metadata("events", given or first.scanner or DEFAULT_SCANNER, **about)
    write_tables(Path(output), map(event_table, itertools.chain([first], chunks)), lambda: described)
