"""An acquisition as it stands. An open one is given as if it were closed now, and is not changed by that."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

from ..fit.solver import Fit
from ..formats.pairs import add_summary, summary_of
from ..formats.producers.sources import Origin, VertexSource
from ..formats.schema import metadata, vertex_table, vertices_from
from ..values.account import Account
from ..values.errors import InputError
from ..values.events import no_events
from ..values.pairs import ReducedScan
from ..values.scanner import Scanner
from ..values.vertices import Vertices
from .live import LiveScan, result_of
from .parts import Coincidences, Part
from .record import Content, Record, Result
from .store import FILE_NAME, Store


def is_acquisition(path: Path) -> bool:
    return (path / FILE_NAME).is_file()


class Snapshot:
    """Batches that come later do not change it."""

    def __init__(self, store: Store, record: Record, backend: str = "auto", threads: int | None = None) -> None:
        self._store, self.record, self._running = store, record, (backend, threads)
        self._content = record.content or Content(record.opening.scanner, None, False, "", {})
        self.scanner = self._content.scanner

    @classmethod
    def of_folder(cls, folder: Path) -> "Snapshot":
        store = Store(folder)
        return cls(store, store.load())

    def _live(self) -> LiveScan:
        return LiveScan(self.record, self._content, *self._running)

    @cached_property
    def ended(self) -> tuple[Result, Part | None]:
        """The result, and the part that the rows which still wait would give."""
        if self.record.result:
            return self.record.result, None
        if self.record.content is None:
            account = Account()
            if self.record.summary.is_kept_whole:
                account.note("this file can only be read whole, which happens when the acquisition is closed")
            return Result(account, metadata("vertices", self.scanner), summary_of(ReducedScan())), None
        try:
            return self._live().end()
        except InputError as error:  # or the acquisition could never be read or closed
            live = self._live()
            account = live.account
            account.leave_out("not sorted", account.rows_read - account.rows_used - account.left_out.total())
            account.find("rows-lost", f"the last rows could not be sorted: {error}")
            return result_of(live.reconstructor, []), None

    @property
    def result(self) -> Result:
        return self.ended[0]

    def stored_tables(self, first_part: int = 0) -> Iterator[Any]:
        return self._store.vertex_tables(range(first_part, self.record.summary.parts))

    def stored_coincidences(self, first_part: int = 0) -> Iterator[Coincidences]:
        return self._store.coincidences(range(first_part, self.record.summary.parts))

    def vertex_tables(self) -> Iterator[Any]:
        """At least one."""
        last = self.ended[1]
        yield from self.stored_tables()
        if last and last.vertices is not None:
            yield last.vertices
        elif not self.result.account.triples:
            yield vertex_table(Fit(self.scanner, backend="numpy")(*no_events().arrays), {})

    def add_to(self, reduced: ReducedScan) -> bool:
        """Its pairs and delayed windows. False if its batches could give none."""
        result, last = self.ended
        if not (result.reduced["intervals_ps"] or result.reduced["delayed_windows"]):
            return False
        add_summary(reduced, result.reduced)
        for found in chain(self.stored_coincidences(), [last.coincidences] if last and last.coincidences else []):
            reduced.add_pairs(found.pairs)
            if result.reduced["delayed_windows"]:
                reduced.add_accidentals(found.accidentals)
        return True

    def source(self, where: str, given: Scanner | None) -> VertexSource:
        def read(account: Account) -> Iterator[tuple[Vertices, float]]:
            if not self.record.summary.is_closed:
                account.find(
                    "unfinished-input",
                    f"{where} is still open, and was read up to its batch {self.record.summary.next_batch - 1}",
                )
            for table in self.vertex_tables():
                account.rows_read, account.rows_used = account.rows_read + len(table), account.rows_used + len(table)
                yield vertices_of(table), 0.0

        return VertexSource(Origin(where, "", given or self.scanner, self.result.metadata), read)


def vertices_of(table: Any) -> Vertices:
    """With the one label that images need."""
    labels = {name: table[name].to_numpy() for name in ("bend_deg",) if name in table.column_names}
    return dataclasses.replace(vertices_from(table, ""), labels=labels)
