"""`EventReader`: any input file, as a stream of events."""

import dataclasses
import io
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..backends.settings import coarsest_step_ps
from ..coincidences.ordering import joined
from ..coincidences.triples import Grouper
from ..formats.containers.opening import choose_tables, open_tables, sniff
from ..formats.containers.table import Limits, Table, blaming
from ..formats.options import ReadOptions
from ..formats.producers.layout import Layout
from ..formats.producers.petsird import PetsirdFile
from ..formats.producers.rows import Rows
from ..formats.schema import read_metadata
from ..values.account import Account
from ..values.checks import doubts
from ..values.errors import InputError, InputWarning
from ..values.events import Events, concatenate
from ..values.scanner import PRESETS, Scanner, ScannerLike, as_scanner, from_values
from ..values.vertices import Vertices
from .inputs import Paths, families, input_paths

Opened = PetsirdFile | list[tuple[Table, Layout]]


class EventReader:
    """Iterate over it, once, for chunks of `Events` from files of any supported format.

    `scanner` is the one given, or else the one that the first file records, or else the Quadra.
    `account` tells what was read and left out. The options are those of docs/formats.md.
    """

    def __init__(self, inputs: Paths, scanner: ScannerLike | None = None, **options: Any) -> None:
        self._paths, self._default = input_paths(inputs), PRESETS["quadra"]
        self._start(scanner, ReadOptions(**options), Limits())

    def _start(self, scanner: ScannerLike | None, options: ReadOptions, limits: Limits) -> None:
        self.account = Account()
        self._options, self._limits = options, limits
        self._on_progress: Callable[[float], None] = lambda _: None  # called with bytes read
        self._given = None if scanner is None else as_scanner(scanner)
        with self._open(self._paths[0]) as opened:
            self.scanner = self._scanner_of(opened)
            self._metadata = {} if isinstance(opened, PetsirdFile) else read_metadata(opened[0][0])
            self._holds_vertices = not isinstance(opened, PetsirdFile) and opened[0][1].shape == "vertices"

    def _file(self, path: Path) -> IO[bytes]:
        return open(path, "rb")

    def _size(self, path: Path) -> int:
        return path.stat().st_size

    @contextmanager
    def _open(self, path: Path) -> Iterator[Opened]:
        with ExitStack() as stack:
            file, where = stack.enter_context(self._file(path)), str(path)
            with blaming(where):
                if sniff(file) == "petsird":
                    opened: Opened = PetsirdFile(file, where, self._options, self.account)
                else:
                    limits = dataclasses.replace(self._limits)  # afresh, as the first file is opened twice
                    tables = open_tables(file, where, self._options, self.account, limits, stack)
                    opened = choose_tables(tables, where, self._options, self.account)
            yield opened

    def _scanner_of(self, opened: Opened) -> Scanner:
        if isinstance(opened, PetsirdFile):
            return opened.scanner(self._given)
        recorded = read_metadata(opened[0][0]).get("scanner")
        return self._given or (from_values(recorded) if recorded else self._default)

    def _pieces(self, path: Path) -> Iterator[tuple[Any, Table | None, Layout | None]]:
        """A file's batches: `Rows` with their table and layout, or PETSIRD's decoded events or hits."""
        with self._open(path) as opened, blaming(str(path)):
            if self._scanner_of(opened) != self.scanner:
                raise InputError(
                    f"{path}: its scanner differs from that of {self._paths[0]}; pass --scanner, or read them apart"
                )
            if isinstance(opened, PetsirdFile):
                done = 0.0
                for held, share in opened.read():
                    yield concatenate(held) if opened.has_triples else joined(held), None, None
                    self._on_progress((share - done) * self._size(path))
                    done = share
                return
            for table, layout in opened:
                done = 0.0
                for batch, share in table.read(layout.wanted()):
                    if (rows := Rows(batch, table, layout)).count:
                        self.account.rows_read += rows.count
                        yield rows, table, layout
                    self._on_progress((share - done) * self._size(path) / len(opened))
                    done = share

    def _describe(self, grouper: Grouper, rows: Rows, table: Table, layout: Layout) -> None:
        grouper.by_id, grouper.has_run, grouper.has_truth = "eventid" in rows, "runid" in rows, "truex" in rows
        grouper.raw = bool(layout.producer) or not grouper.by_id
        grouper.steps = grouper.by_id and "trackid" in rows and "single" not in table.name.lower()
        if (grouper.steps or layout.producer == "GATE 9 Hits") and not self._options.smear:
            self.account.note("GATE's Hits are unblurred; --smear applies the scanner's resolutions")

    def _family(self, paths: list[Path]) -> Iterator[Events]:
        pieces = (piece for path in paths for piece in self._pieces(path))
        rng = np.random.default_rng([self._options.seed, zlib.crc32(min(paths).name.encode(errors="replace"))])
        grouper = Grouper(self.scanner, self._options, self.account, rng)

        def keyed(piece: Any, table: Table | None, layout: Layout | None) -> np.ndarray:
            if isinstance(piece, np.ndarray):
                return grouper.keyed(piece, None)
            if not (table and layout) or layout.shape != "hits" or ("eventid" in piece) != grouper.by_id:
                raise InputError(f"{', '.join(map(str, paths))}: these differ in layout; pass --ids per-file")
            with blaming(table.where):
                hits, integer_times = piece.hits()
                grouper.integer_times &= integer_times
                return grouper.keyed(hits, piece.ids("eventid") if grouper.by_id else None)

        def all_hits(first: tuple[Any, Table | None, Layout | None]) -> Iterator[np.ndarray]:
            yield keyed(*first)
            yield from (keyed(*piece) for piece in pieces)

        for piece, table, layout in pieces:
            if layout and table and layout.shape == "vertices":
                raise InputError(f"{table.where}: no triples: it holds vertices, which trio image can read")
            if isinstance(piece, np.ndarray) or (layout and layout.shape == "hits"):
                if table and layout:
                    self._describe(grouper, piece, table, layout)
                if len(paths) > 1:
                    self.account.note(f"{', '.join(p.name for p in paths)} were taken as parts of one run; see --ids")
                yield from grouper.triples(all_hits((piece, table, layout)))
            elif self._options.smear or self._options.energy_window_kev:
                raise InputError(
                    "--smear and --energy-window-kev act on single hits, but this input holds whole triples"
                )
            elif table:
                with blaming(table.where):
                    events = piece.events()
                yield events
            else:
                yield piece

    def __iter__(self) -> Iterator[Events]:
        for paths in families(self._paths, self._options.ids):
            unchecked = True
            for events in filter(len, self._family(paths)):
                self.account.triples += len(events)
                if unchecked:
                    for doubt in doubts(*events.arrays, self.scanner):
                        self.account.note(f"{paths[0]}: {doubt}")
                    unchecked = False
                if events.time_step_ps is not None and (events.time_step_ps > coarsest_step_ps(self.scanner)).any():
                    self.account.note(
                        f"{paths[0]}: some times are stored with too few digits, and are too coarse to use"
                    )
                yield events

    def _vertices(self) -> Iterator[Vertices]:
        """The rows of vertex tables, without their times."""
        for path in self._paths:
            for rows, _, layout in self._pieces(path):
                if layout is None or layout.shape != "vertices":
                    raise InputError(f"{path}: it holds events, but {self._paths[0]} holds vertices; give one kind")
                self.account.triples += rows.count
                yield rows.vertices()

    def _require_triples(self) -> None:
        if not self.account.triples:
            raise InputError(f"{', '.join(map(str, self._paths))}: no triples: {self.account.held()}")


class BodyReader(EventReader):
    """The same for bytes from the network, within limits."""

    def __init__(
        self, body: bytes, scanner: Scanner | None, default: Scanner, options: ReadOptions, limits: Limits
    ) -> None:
        self._body, self._paths, self._default = body, [Path("body")], default
        self._start(scanner, options, limits)

    def _file(self, path: Path) -> IO[bytes]:
        return io.BytesIO(self._body)

    def _size(self, path: Path) -> int:
        return len(self._body)


def read_events(inputs: Paths, scanner: ScannerLike | None = None, **options: Any) -> Events:
    """All events of the files at once. An `InputWarning` tells of rows left out, and of any notes."""
    reader = EventReader(inputs, scanner, **options)
    events = concatenate(reader)
    reader._require_triples()
    if reader.account.left_out or reader.account.notes:
        warnings.warn(f"formed {len(events):,} triples: {reader.account.held()}", InputWarning, stacklevel=2)
    return events
