"""Finished files of any format as an acquisition's batches, in the order that the chain needs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..coincidences.laps import Unwrapper
from ..coincidences.ordering import BY_ID, BY_TIME, DiskSort, HoldBack
from ..coincidences.photons import with_times
from ..formats.producers.relay import relayed_facts, relayed_table
from ..formats.schema import FORMAT_VERSION, metadata, with_metadata
from ..inputs.reader import OpenRun, Reader
from ..values.account import Account
from ..values.errors import InputError
from ..values.events import Events
from ..values.hits import Hits, label, with_columns
from ..values.state import restore, state_of

_RECORDED = ("threshold_kev", "isotope")


class Stretch(NamedTuple):
    """Rows of a run, and the account of the reading since the stretch before."""

    run: OpenRun
    table: Any
    read: Account


def _unwrapped(reader: Reader, run: OpenRun) -> Iterator[Hits]:
    for stamps, blocks in zip(run.plan.sources, reader.read(run), strict=True):
        unwrapper = Unwrapper(stamps.laps)
        for hits in (with_times(each, reader.account) for each in blocks):
            yield with_columns(hits, time_ps=unwrapper(hits.time_ps))
        unwrapper.report(stamps.where, reader.account)


def _in_order(reader: Reader, run: OpenRun) -> Iterator[Hits | Events]:
    plan = run.plan
    blocks = _unwrapped(reader, run) if plan.is_in_time else (block for source in reader.read(run) for block in source)
    if plan.kind and not (plan.kind.by_entry or plan.kind.in_groups):
        names = BY_TIME if plan.is_in_time else BY_ID
        blocks = (DiskSort(names) if plan.held_rows is None else HoldBack(names, plan.held_rows)).push(blocks, True)
    for block in filter(len, blocks):
        if plan.text_ids:
            raise InputError(f"{plan.where}: hits that are sent in batches need whole numbers as their event ids")
        yield block


def _blocks(reader: Reader) -> Iterator[tuple[OpenRun, Hits | Events]]:
    """Runs that each have their own clock or ids are told apart by rising run numbers."""
    runs, next_run = reader.runs(), 0
    for run in map(reader.opened, runs):
        shift = None
        for block in _in_order(reader, run):
            if len(runs) > 1 and isinstance(block, Hits):
                numbers = label(block, "run").astype(np.int64)
                shift = max(next_run - int(numbers[0]), 0) if shift is None else shift
                block, next_run = with_columns(block, run=numbers + shift), int(numbers.max()) + shift + 1
            yield run, block


def stretches(reader: Reader) -> Iterator[Stretch]:
    """Each is given once the next has been read, so that the last has the rest of the account."""

    def taken() -> Account:
        restore(read := Account(), state_of(reader.account))
        restore(reader.account, state_of(Account()))
        return read

    held = None
    for run, block in _blocks(reader):
        if held:
            yield Stretch(*held, taken())
        held = run, relayed_table(block)
    if held is None:
        raise InputError(f"{reader.paths[0]}: there is nothing to send: {reader.account.held()}")
    yield Stretch(*held, taken())


def batches(source: Iterator[Stretch], skipped_rows: int, most_rows: int) -> Iterator[Stretch]:
    """After the rows that the service has. A stretch's account goes with its first row, so it is sent once."""
    held: list[Stretch] = []

    def joined() -> Stretch:
        read = Account()
        for each in held:
            read.add(each.read)
        return Stretch(held[0].run, pa.concat_tables(each.table for each in held), read)

    for run, table, read in source:
        first, skipped_rows = min(skipped_rows, len(table)), max(skipped_rows - len(table), 0)
        for start in range(first, len(table), most_rows):
            rows = table.slice(start, most_rows)
            is_full = sum(len(each.table) for each in held) + len(rows) > most_rows
            if held and (is_full or held[0].run is not run or held[0].table.schema != rows.schema):
                yield joined()
                held = []
            held.append(Stretch(run, rows, Account() if start else read))
    if held:
        yield joined()


def described(batch: Stretch, reader: Reader, is_first: bool) -> Any:
    """Its table, with the metadata that the service reads. A crystal table is large, so only the first has it."""
    known = {name: reader.metadata[name] for name in _RECORDED if reader.metadata.get(name) is not None}
    about = {"format_version": FORMAT_VERSION, "scanner": {}}
    if is_first and reader.knows_scanner:
        recorded = reader.metadata.get("scanner")
        about = metadata("relayed", reader.scanner) | ({"scanner": recorded} if recorded else {})
    plan = batch.run.plan
    return with_metadata(
        batch.table, about | known | relayed_facts(plan.kind, plan.raw, reader.no_energies, batch.read)
    )
