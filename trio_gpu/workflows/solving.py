"""From a reading's streams to vertices, chunk by chunk."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..calibration.need import Response
from ..coincidences.sorter import Sorted, Sorter
from ..fit.prompts import for_isotope
from ..fit.solver import Fit
from ..fit.verdict import SAMPLE_EVENTS, verdict
from ..values.account import SCANNER_NOTE, Account
from ..values.errors import InputError
from ..values.events import Events, concatenate, no_events
from ..values.hits import Hits
from ..values.pairs import ReducedScan
from ..values.progress import progress_bar
from ..values.scanner_values import ScannerLike
from ..values.selection import Selection, SelectLike, as_selection
from ..values.threads import read_ahead
from ..values.vertices import NO_TIME, Vertices, join
from .judging import SinglesJudge
from .reading import Reading
from .streams import EventStream, SinglesStream, Stream, joined_by_photon

Solved = tuple[Events, Vertices]
_GATHERED_TRIPLES = 16_384  # good triples are rare, and a file should not get them a handful at a time
_MOST_GATHERED = 256


def _gathered(chunks: Iterable[Solved]) -> Iterator[Solved]:
    held: list[Solved] = []
    for events, found in chunks:
        held += [(events, found)] * bool(len(events))
        if sum(len(each) for each, _ in held) >= _GATHERED_TRIPLES:
            yield concatenate(each for each, _ in held), join([each for _, each in held])
            held = []
        elif len(held) > _MOST_GATHERED:
            held = [(concatenate(each for each, _ in held), join([each for _, each in held]))]
    if held:
        yield concatenate(each for each, _ in held), join([each for _, each in held])


@dataclass
class Solver:
    """`fit` has no selection of its own: that is `select`, or else each stream's default.

    `reduced` gathers pairs and delayed windows. `watch` sees what the sorter makes of each piece.
    """

    reading: Reading
    fit: Fit
    select: SelectLike | None = None
    reduced: ReducedScan = field(default_factory=ReducedScan)
    watch: Callable[[Sorted], None] = lambda _: None
    needs_pairs: bool = True  # if the reduced scan take any; else they get those that the input can give
    needs_triples: bool = True
    looks_closely: bool = False  # at more of the singles, as it does if it gathers pairs
    response: Response | None = field(default=None, init=False)  # of the first stream of singles
    no_triples: str = field(default="", init=False)  # why some singles can hold none
    selection: Selection | None = field(default=None, init=False)  # the one that was used, with all its limits
    backends: set[str] = field(default_factory=set, init=False)
    block_readout: bool = field(default=False, init=False)  # of any stream so far, as is the next
    joined_by_photon: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        reading, fit = self.reading, self.fit
        as_selection(self.select or "none")
        if reading.no_energies and (fit.method != "treco" or fit.min_probability):
            raise InputError(
                f"{reading.no_energies}. Map the energies with --column, as in --column e1_kev=Edep1. Without them "
                "only --method treco works, and no cut on the fit's probability",
                "method",
            )
        for note in fit.scanner.crystals.notes if fit.scanner.crystals else ():
            reading.account.note(SCANNER_NOTE + note)
        for warning in fit.idle_options():
            reading.account.warn(warning)

    @property
    def sorts_singles(self) -> bool:
        """Whether the first input goes through the sorter."""
        kind, raw = self.reading.first_kind
        standard = (
            raw and not self.reading.no_energies if self.select is None else as_selection(self.select) is not None
        )
        return kind is not None and not kind.has_ids and standard

    def _fit_for(self, stream: Stream) -> Fit:
        reading, block_readout = self.reading, self.fit.block_readout or (stream.raw and not joined_by_photon(stream))
        self.block_readout |= block_readout
        self.joined_by_photon |= joined_by_photon(stream)
        fit = dataclasses.replace(self.fit, block_readout=block_readout)
        is_raw = stream.raw and not reading.no_energies
        selection = as_selection(("standard" if is_raw else "none") if self.select is None else self.select)
        if selection is None:
            return fit
        if reading.no_energies and isinstance(stream, SinglesStream):
            raise InputError(f"{reading.no_energies}, and the standard selection of singles needs them", "select")
        selection = selection.with_limits(window_ps=reading.options.window_ps)
        if window := reading.options.energy_window_kev:
            selection = Selection(highest_kev=min(window[1], 1e8)).with_limits(**selection.limits())
        selection = for_isotope(selection, reading.isotope, fit.scanner)
        probability = 0 if reading.no_energies else self.fit.min_probability
        fit = dataclasses.replace(fit, selection=selection, min_probability=probability)
        self.selection = fit.selection
        return fit

    def _judge(self, events: Events, found: Vertices, fit: Fit, where: str) -> None:
        judged = verdict(events, found, fit)
        for warning in judged.warnings:
            self.reading.account.warn(f"{where}: {warning}")
        for note in judged.notes:
            self.reading.account.note(note)

    def _sorted(self, stream: SinglesStream, fit: Fit) -> Iterator[Solved]:
        judge = SinglesJudge(
            stream, self.reading, self.needs_triples, self.looks_closely or self.reduced.most_pairs > 0
        )
        blocks = (stream.grouping.accepted(hits, with_prompts=True) for hits in judge.blocks())
        sorter, account, sample = Sorter(fit, self.reduced, judge.life_window_ps(fit)), Account(), list[Solved]()
        self.reduced.add_accidentals(np.empty(0))
        for found in sorter.run(blocks, account, self.watch):
            judge.see(found.piece.hits)
            if sum(len(events) for events, _ in sample) < SAMPLE_EVENTS and len(found.candidates):
                sample.append((found.candidates, found.fits))
            self.backends.update(found.fits.backend.split("+"))
            yield found.events, found.vertices
        judge.end(self.reduced)
        self.response, self.no_triples = self.response or judge.response, self.no_triples or judge.no_triples
        account.duration_s = stream.watch.live_s
        self.reading.account.add(account)
        self.reading.account.note(
            f"there are no event ids, so triples were sought in a window of {sorter.window_ps} ps"
        )
        if sample and not any(stream.where in warning for warning in self.reading.account.warnings):
            candidates, fits = concatenate(each for each, _ in sample), join([each for _, each in sample])
            self.reading.check_clock(candidates, stream.where)
            judged = verdict(candidates, fits, dataclasses.replace(fit, method="trio"))
            for warning in judged.warnings:
                self.reading.account.warn(f"{stream.where}: {warning}")

    def _pairs_by_id(self, fit: Fit) -> Callable[[Hits], None]:
        """The sorter finds these too, once the decays are set far apart on a clock of their own."""
        sorter, start = Sorter(dataclasses.replace(fit, selection=fit.selection or Selection()), self.reduced), 0

        def gather(hits: Hits) -> None:
            nonlocal start
            hits = hits[hits.time_ps != NO_TIME]
            if len(hits):
                self.reduced.cover(int(hits.time_ps.min()), int(hits.time_ps.max()))
                start = sorter.add_pairs_of_decays(hits, start, self.reading.account)

        self.reduced.intervals_ps.append((0, -1))
        return gather

    def _formed(self, stream: Stream, fit: Fit) -> Iterator[Solved]:
        if isinstance(stream, EventStream) and stream.photon_watchers is not None and self.reduced.most_pairs:
            stream.photon_watchers.append(self._pairs_by_id(fit))
        elif isinstance(stream, SinglesStream) and self.reduced.most_pairs and self.needs_pairs:
            raise InputError("pairs come from the standard selection's sorter, so do not turn that off", "select")
        chunks, judged = self.reading.triples_of(stream), 0
        for events in read_ahead(chunks) if self.reading.is_large else chunks:
            found = fit.solve(events)
            if judged < min(len(events), SAMPLE_EVENTS):
                self._judge(events, found, fit, stream.where)
                judged = SAMPLE_EVENTS if len(events) >= SAMPLE_EVENTS // 8 else len(events)
            yield events, found

    def chunks(self, progress: bool = False) -> Iterator[Solved]:
        """Each chunk with its vertices, entered in the reading's account."""
        reading, account = self.reading, self.reading.account
        with progress_bar(progress, sum(each.size for each in reading.inputs), "B", "reading") as bar:
            for stream in reading.streams(lambda size: bar.update(int(size))):
                fit = self._fit_for(stream)
                sorts = isinstance(stream, SinglesStream) and fit.selection is not None
                chunks = _gathered(self._sorted(stream, fit)) if sorts else self._formed(stream, fit)  # type: ignore[arg-type]
                for events, found in chunks:
                    account.triples += len(events) * sorts
                    account.count(events, found)
                    self.backends.update(found.backend.split("+"))
                    bar.set_postfix_str(f"{account.triples:,} triples", refresh=False)
                    isotope = reading.isotope and reading.isotope.name
                    yield events, fit.stamped(found, labels=events.labels | found.labels, isotope=isotope)
        reading.warn_of_idle_options()

    def whole(self) -> Vertices:
        """All the vertices at once. An input that has rows but no triples is an error."""
        parts = [found for _, found in self.chunks()]
        if self.reading.account.rows_read:
            self.reading.require_triples()
        found = join(parts or [self.fit(*no_events().arrays)])
        return dataclasses.replace(
            found, threshold_kev=self.reading.threshold_kev, warnings=tuple(self.reading.account.warnings)
        )


def table_vertices(
    table: Any, scanner: ScannerLike | None, select: SelectLike | None, options: dict[str, Any], isotope: str | None
) -> Vertices:
    reading = Reading.of_inputs(table, scanner, {"isotope": isotope})
    found, account = Solver(reading, Fit(reading.scanner, **options), select).whole(), reading.account
    if account.left_out and not account.singles:
        return dataclasses.replace(
            found, warnings=(*found.warnings, f"formed {len(found):,} triples: {account.held()}")
        )
    return found
