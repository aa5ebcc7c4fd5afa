"""Any inputs as streams, and `EventReader`, which gives them as events."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from ..coincidences.triples import isolated_triples
from ..formats.containers.limits import Limits
from ..formats.options import ReadOptions
from ..formats.producers.sources import VertexSource
from ..inputs.opening import Input, Opener, inputs_of
from ..inputs.runs import datasets_of, runs_of, without_ids
from ..physics.detector import DEFAULT_THRESHOLD_KEV, coarsest_step_ps, thresholds_differ
from ..values.account import Account
from ..values.checks import unit_warnings
from ..values.errors import InputError, InputWarning
from ..values.events import Events, concatenate
from ..values.isotopes import Isotope, as_isotope
from ..values.presets import PRESETS
from ..values.scanner import ELECTRON_KEV, Scanner
from ..values.scanner_values import ScannerLike, as_scanner
from .streams import EventStream, SinglesStream, Stream, StreamMaker, VertexStream


class Reading:
    """One pass over some inputs. `metadata` is what the first of them records."""

    def __init__(self, inputs: list[Input], opener: Opener, default: Scanner = PRESETS["quadra"]) -> None:
        self.inputs, self.options, self.account = inputs, opener.options, Account()
        self._opener, self._default = opener, default
        self._first = datasets_of(inputs[0], opener, default, self.account, alone=len(inputs) == 1)
        origin = self._first[0].origin
        self.scanner, self.metadata, self.no_energies = origin.scanner or default, origin.metadata, origin.no_energies
        self.holds_vertices = self._first[0].holds is VertexSource
        self.first_kind = self._first[0].kind, self._first[0].raw
        self.knows_scanner, self._parts = origin.scanner is not None, self._first
        self.isotope = as_isotope(self.options.isotope or self.metadata.get("isotope"))
        self._found_threshold_kev: float | None = None
        self._threshold_is_seen = False
        self.as_measured = False  # a caller who needs what the scanner would report sets this
        self.ignores_ids = False  # and one who needs singles in time order, though they have event ids, sets this

    @classmethod
    def of_inputs(cls, inputs: Any, scanner: ScannerLike | None, options: dict[str, Any]) -> "Reading":
        """From paths, a table, events or a simulated scan."""
        return cls(inputs_of(inputs), Opener(None if scanner is None else as_scanner(scanner), ReadOptions(**options)))

    @classmethod
    def of_body(
        cls, body: bytes | Events, scanner: Scanner | None, default: Scanner, options: ReadOptions, limits: Limits
    ) -> "Reading":
        return cls([Input(Path("body"), body)], Opener(scanner, options, limits), default)

    @property
    def paths(self) -> list[Path]:
        return [each.path for each in self.inputs]

    @property
    def _stated_threshold_kev(self) -> float | None:
        stated = [kev for kev in (self.metadata.get("threshold_kev"), self.scanner.threshold_kev) if kev is not None]
        recorded, window = max(stated, default=None), self.options.energy_window_kev
        return max(window[0], recorded or 0) if window else recorded

    @property
    def threshold_kev(self) -> float | None:
        """The least energy that a hit can have, if that is stated or the singles have shown it."""
        return self._found_threshold_kev or self._stated_threshold_kev

    def take_threshold(self, found_kev: float | None, stream: SinglesStream) -> None:
        """Where a stream's spectrum begins."""
        if found_kev is None or found_kev > ELECTRON_KEV:
            return
        text, known_kev = f"{stream.where}: the singles begin at {found_kev:.0f} keV", self.threshold_kev
        if not thresholds_differ(found_kev, known_kev or DEFAULT_THRESHOLD_KEV):
            self._threshold_is_seen = True
        elif self._threshold_is_seen:
            self.account.warn(f"{text}, but those of an earlier input at {known_kev or 30:g}; read them apart")
        elif stream.grouping.are_as_recorded or found_kev > (known_kev or DEFAULT_THRESHOLD_KEV):
            self._found_threshold_kev, self._threshold_is_seen = max(round(found_kev), 1), True
            if known_kev is None:
                self.account.note(f"{text}, which is taken as the threshold")
            else:
                self.account.warn(f"{text}, which is taken as the threshold in place of {known_kev:g} keV")

    @property
    def is_large(self) -> bool:
        """Large enough to be worth a thread that reads ahead."""
        return sum(each.size for each in self.inputs) > 1 << 22

    def _check_isotope(self, path: Path, recorded: Isotope | None) -> None:
        if recorded and recorded != self.isotope:
            if not (self.isotope and self.options.isotope):
                raise InputError(f"{path}: its isotope, {recorded.name}, is not that of {self.paths[0]}", "isotope")
            self.account.warn(f"{path} records the isotope {recorded.name}, but {self.isotope.name} is taken")

    def streams(self, on_progress: Callable[[float], None] = lambda _: None) -> Iterator[Stream]:
        self._parts = parts = list(self._first)
        for given in self.inputs[1:]:
            parts += datasets_of(given, self._opener, self._default, self.account, alone=False)
        for part in parts:
            path, first = part.input.path, self.paths[0]
            if (part.origin.scanner or self._default) != self.scanner:
                raise InputError(
                    f"{path}: its scanner differs from that of {first}; pass --scanner, or read them apart"
                )
            if self.holds_vertices and part.holds is not VertexSource:
                raise InputError(f"{path}: it holds events, but {first} holds vertices; give one kind")
            if part.origin.no_energies and not self.no_energies:
                raise InputError(f"{part.origin.no_energies}, though {first} has energies")
            self._check_isotope(path, as_isotope(part.origin.metadata.get("isotope")))
            for warning in part.origin.metadata.get("warnings") or ():
                self.account.warn(f"{path} was made with a warning: {warning!s:.1000}")
        runs = runs_of(
            [*map(without_ids, parts)] if self.ignores_ids else parts, self.options.ids, self.scanner, self.account
        )
        maker = StreamMaker(self._opener, self.scanner, self.account, on_progress, self.as_measured, self.isotope)
        return maker.streams(runs)

    def triples_of(self, stream: Stream) -> Iterator[Events]:
        """With no selection: the stream's own events, or its singles that stand three alone in a window."""
        match stream:
            case VertexStream():
                raise InputError(f"{stream.where}: no triples: it holds vertices, which trio image can read")
            case SinglesStream():
                return self.counted(isolated_triples(stream.blocks, stream.grouping), stream.where)
            case EventStream():
                return self.counted(stream.chunks, stream.where)

    def check_clock(self, events: Events, where: str) -> None:
        if events.time_step_ps is not None and (events.time_step_ps > coarsest_step_ps(self.scanner)).any():
            self.account.warn(f"{where}: some times are stored with too few digits, and are too coarse to use")

    def counted(self, chunks: Iterable[Events], where: str) -> Iterator[Events]:
        for events in filter(len, chunks):
            self.account.triples += len(events)
            self.check_clock(events, where)
            yield events

    def events(self) -> Iterator[Events]:
        """For a caller who fits them, so that only their units are judged here."""
        if self.no_energies:
            self.account.warn(f"{self.no_energies}; the energies are NaN, so only TReco can use these events")
        for stream in self.streams():
            scanner = self.scanner if self.knows_scanner else None
            for number, events in enumerate(self.triples_of(stream)):
                for warning in unit_warnings(*events.arrays, self.scanner) if number == 0 else ():
                    self.account.warn(f"{stream.where}: {warning}")
                origin: Any = (
                    scanner,
                    self.threshold_kev,
                    stream.raw and not self.no_energies,
                    tuple(self.account.warnings),
                )
                yield Events(*events.arrays, events.labels, events.time_step_ps, *origin)
        self.warn_of_idle_options()

    def warn_of_idle_options(self) -> None:
        kinds, options = [part.kind for part in self._parts if part.kind], self.options
        heeded = {"columns", "isotope", "smear", "energy_window_kev"}.union(
            *(part.origin.heeds for part in self._parts)
        )
        heeded |= {"seed"} if options.smear or self.as_measured else set()
        heeded |= {"ids"} if len(kinds) > 1 or options.ids == "per-file" else set()
        heeded |= {"window_ps"} if any(not kind.has_ids for kind in kinds) else set()
        if self.holds_vertices:
            heeded -= {"smear", "energy_window_kev"}
        for name, default in vars(ReadOptions()).items():
            if name not in heeded and getattr(options, name) not in (default, [], ""):
                self.account.warn(f"--{name.replace('_', '-')} has no effect on this input")

    def require_triples(self) -> None:
        if not self.account.triples:
            raise InputError(f"{', '.join(map(str, self.paths))}: no triples: {self.account.held()}")


class EventReader:
    """Iterate over it, once, for chunks of `Events` from files of any supported format, or from a table.

    `scanner` is the one given, or else the one that the first file records, or else the Quadra.
    `account` tells what was read and left out. The options are those of docs/formats.md.
    """

    def __init__(self, inputs: Any, scanner: ScannerLike | None = None, **options: Any) -> None:
        self._reading = Reading.of_inputs(inputs, scanner, options)
        self.scanner, self.account = self._reading.scanner, self._reading.account

    def __iter__(self) -> Iterator[Events]:
        return self._reading.events()


def read_events(inputs: Any, scanner: ScannerLike | None = None, **options: Any) -> Events:
    """All events of the files, or of a pandas, Polars or Arrow table.

    An `InputWarning` tells of rows left out, and of any notes.
    """
    reading = Reading.of_inputs(inputs, scanner, options)
    events, account = concatenate(reading.events()), reading.account
    reading.require_triples()
    if account.left_out or account.notes:
        warnings.warn(f"formed {len(events):,} triples: {account.held()}", InputWarning, stacklevel=2)
    return events
