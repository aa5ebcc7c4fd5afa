"""What a producer makes of a file: sources of events, of hits or of vertices, which can be read again."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...values.account import Account
from ...values.events import Events
from ...values.hits import HitKind, Hits
from ...values.scanner import Scanner
from ...values.vertices import Vertices
from ..containers.table import Table
from .columns import flattened
from .layout import Layout
from .rows import Rows

Clock = dict[str, np.ndarray]  # "time_ps", and "run" if there is one


@dataclass(frozen=True)
class Origin:
    """Where a source lies, and what its file says of it."""

    where: str  # for messages
    name: str = ""  # within its file
    scanner: Scanner | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    no_energies: str = ""  # the message that says so
    heeds: frozenset[str] = frozenset()  # those of its format's reading options that bear on it


# Each `read` starts at the top, counts its rows in the account, and gives with each batch the share read so far.


@dataclass(frozen=True)
class EventSource:
    origin: Origin
    read: Callable[[Account], Iterator[tuple[Events, float]]]
    raw: bool = False  # as a scanner formed them, with whatever else it saw


@dataclass(frozen=True)
class VertexSource:
    origin: Origin
    read: Callable[[Account], Iterator[tuple[Vertices, float]]]


@dataclass(frozen=True)
class HitSource:
    """`read` also takes the numbers of the text ids seen so far, and adds to them.

    `clock` gives the times alone, in the batches of `read`, more cheaply. It is None if they are known to be in order.
    """

    origin: Origin
    read: Callable[[Account, dict[str, int]], Iterator[tuple[Hits, float]]]
    kind: HitKind
    clock: Callable[[], Iterator[Clock]] | None


Source = EventSource | HitSource | VertexSource


def _batches(table: Table, layout: Layout, account: Account) -> Iterator[tuple[Rows, float]]:
    for batch, share in table.read(layout.wanted(), account):
        if (rows := Rows(batch, table, layout, account)).count:
            account.rows_read += rows.count
            account.rows_used += rows.count
            yield rows, share


def _hit_source(table: Table, layout: Layout, origin: Origin) -> HitSource:
    def read(account: Account, text_ids: dict[str, int]) -> Iterator[tuple[Hits, float]]:
        entries_before = 0
        for batch, share in table.read(layout.wanted(), account):
            batch, counts = flattened(batch, table.where)
            entries = None
            if counts is not None:
                entries = np.repeat(entries_before + np.arange(len(counts)), counts)
                entries_before += len(counts)
                account.rows_read += int((counts == 0).sum())
                account.leave_out("entries with no hit", (counts == 0).sum())
            if (rows := Rows(batch, table, layout, account)).count:
                account.rows_read += rows.count
                yield rows.hits(text_ids, entries), share

    def clock() -> Iterator[Clock]:
        unheard = Account()
        wanted = layout.wanted(() if table.is_text else ("t", "runid"))  # text is blank or not by all its cells
        for batch, _ in table.read(wanted, unheard):
            if (rows := Rows(batch, table, layout, unheard)).count:
                yield rows.clock()

    kind = layout.producer.kind(table.name, layout.columns)
    kind = dataclasses.replace(kind, by_crystal_id="crystal" in layout.columns, is_charge=layout.is_charge)
    kind = dataclasses.replace(kind, is_simulated=layout.producer.name.startswith("GATE"))
    if layout.columns["t"].name in table.nested:
        raw = kind.raw and bool(layout.producer.name)
        kind = dataclasses.replace(kind, has_ids=True, raw=raw, by_entry=True)
    return HitSource(origin, read, kind, clock)


def table_source(table: Table, layout: Layout, origin: Origin) -> Source:
    if layout.shape in ("hits", "hits by id"):
        return _hit_source(table, layout, origin)
    if layout.shape == "events":
        return EventSource(origin, lambda account: ((r.events(), s) for r, s in _batches(table, layout, account)))
    return VertexSource(origin, lambda account: ((r.vertices(), s) for r, s in _batches(table, layout, account)))
