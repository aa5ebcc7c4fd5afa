"""One run's sources as one stream of events, of photons in time order, or of vertices."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pyarrow as pa

from ..checks.watch import Watch
from ..coincidences import ordering, steps
from ..coincidences.calibration import Calibration
from ..coincidences.laps import Laps, find_laps, unwrapper_for
from ..coincidences.photons import Grouping, photons_by_id, photons_by_time
from ..coincidences.triples import triples_by_id
from ..fit.prompts import least_prompt_kev
from ..formats.producers.sources import Clock, EventSource, HitSource, VertexSource
from ..inputs.opening import Opener
from ..inputs.runs import Dataset, Run
from ..physics.detector import default_window_ps
from ..values.account import Account
from ..values.errors import InputError
from ..values.events import Events
from ..values.hits import HitKind, Hits, Stage, with_columns
from ..values.isotopes import Isotope
from ..values.progress import checkpoint
from ..values.scanner import Scanner
from ..values.threads import core_count, map_in_order
from ..values.vertices import NO_TIME, Vertices

_MOST_OVERLAP = 0.1  # of the shorter file's time, between files that follow each other
_BEGINNING = (0, -(2**62))


@dataclass(frozen=True)
class EventStream:
    """Where its triples are formed from hits with ids, each of the `photon_watchers` sees all those hits."""

    where: str
    raw: bool
    chunks: Iterator[Events]
    photon_watchers: list[Callable[[Hits], None]] | None = None
    grouping: Grouping | None = None


@dataclass(frozen=True)
class SinglesStream:
    """Photons with no ids, in the order of run and time."""

    where: str
    raw: bool
    blocks: Iterator[Hits]
    grouping: Grouping
    watch: Watch  # which the blocks pass


@dataclass(frozen=True)
class VertexStream:
    where: str
    chunks: Iterator[Vertices]
    part: Dataset
    raw: bool = False
    grouping: None = None


Stream = EventStream | SinglesStream | VertexStream
Survey = dict[Dataset, list[ordering.Span]]


def joined_by_photon(stream: Stream) -> bool:
    """Whether its hits are a simulation's whole photons, which no scanner would report."""
    return stream.grouping is not None and stream.grouping.kind.stage != Stage.SINGLES and not stream.grouping.by_block


def _span(clock: Clock) -> ordering.Span | None:
    """Of the hits that have a time, if any has."""
    span = ordering.span_of(clock["time_ps"], clock.get("run"))
    if NO_TIME not in (span.low[1], span.high[1]):
        return span
    known = {name: column[clock["time_ps"] != NO_TIME] for name, column in clock.items()}
    return _span(known) if len(known["time_ps"]) else None


def _low(run: Run, survey: Survey) -> ordering.Key:
    return min((span.low for part in run for span in survey[part]), default=(0, 0))


def _high(run: Run, survey: Survey) -> ordering.Key:
    return max((span.high for part in run for span in survey[part]), default=(0, 0))


def _follows(later: Run, earlier: Run, survey: Survey) -> bool:
    """Whether one run of singles takes up the clock where the other leaves it."""
    (run, start), (_, end) = _low(later, survey), _high(later, survey)
    (_, began), (last_run, ended) = _low(earlier, survey), _high(earlier, survey)
    overlap = ended - start if run == last_run else np.inf
    return later[0].kind == earlier[0].kind and overlap <= _MOST_OVERLAP * min(end - start, ended - began)


@dataclass(frozen=True)
class StreamMaker:
    opener: Opener
    scanner: Scanner
    account: Account
    on_progress: Callable[[float], None]  # hears of each stretch of bytes read
    as_measured: bool = False  # read any steps out by block, and smear them
    isotope: Isotope | None = None
    _laps: dict[Dataset, Laps] = field(default_factory=dict)  # of the files whose clock goes back to its start

    def _batches(self, part: Dataset, text_ids: dict[str, int]) -> Iterator:
        with self.opener.sources(part.input, self.account) as sources:
            source, done = sources[part.index], 0.0
            batches = (
                source.read(self.account, text_ids) if isinstance(source, HitSource) else source.read(self.account)
            )
            for batch, share in batches:
                checkpoint()
                yield batch
                self.on_progress((share - done) * part.share * part.input.size)
                done = share

    def _check_ids(self, part: Dataset) -> None:
        """A ring numbers its crystals only for the files that we wrote of it."""
        scanner, recorded = self.scanner, part.origin.metadata.get("scanner") or {}
        numbering = [recorded.get(name) for name in ("rings", "crystals_per_ring", "crystals", "layout")]
        if not (
            scanner.crystals or scanner.layout or numbering == [scanner.rings, scanner.crystals_per_ring, None, None]
        ):
            raise InputError(
                f"{part.origin.where}: its hits have channel ids and no positions, so they need a crystal table. Pass "
                '--scanner a TOML file with the line crystals = "TABLE.csv", where the table has the columns crystal, '
                "x_mm, y_mm and z_mm",
                "scanner",
            )
        if scanner.layout and not recorded.get("layout"):
            self.account.note(
                "the ids were taken to count round each ring from the first side, and then along z; if the scanner's "
                "own differ, give it a crystal table"
            )

    def _hits(self, run: Run, kind: HitKind, text_ids: dict[str, int]) -> Iterator[Hits]:
        for part in run:
            if kind.by_crystal_id:
                self._check_ids(part)
            calibration = Calibration(self.scanner, kind, self.account, part.origin.where, self.opener.options.smear)
            batches = self._batches(part, text_ids)
            if part in self._laps:
                unwrapped = unwrapper_for(self._laps[part])
                batches = (with_columns(hits, time_ps=unwrapped(hits.time_ps)) for hits in batches)
            yield from calibration.of_batches(batches)

    def _clock(self, part: Dataset) -> Iterator[Clock]:
        unwrapped = unwrapper_for(self._laps.get(part))
        with self.opener.sources(part.input, Account()) as sources:
            source = sources[part.index]
            assert isinstance(source, HitSource)
            for clock in source.clock() if source.clock else ():
                yield clock | {"time_ps": unwrapped(clock["time_ps"])}

    def _spans(self, part: Dataset) -> list[ordering.Span]:
        spans: list[ordering.Span] = []
        for span in map_in_order(_span, self._clock(part), min(core_count(), 2)):
            before = spans[-1].high if spans else _BEGINNING
            spans.append(span or ordering.Span(before, before, 0))
        return spans

    def _laps_of(self, part: Dataset, spans: list[ordering.Span]) -> Laps | None:
        spans, kind = [span for span in spans if span.rows], part.kind
        if (
            not (kind and spans)
            or kind.is_simulated
            or kind.stage != Stage.SINGLES
            or self.opener.options.ids == "shared"
        ):
            return None
        (first_run, low_ps), (last_run, high_ps) = min(s.low for s in spans), max(s.high for s in spans)
        falls = (after.low[1] - before.high[1] < -0.05 * (high_ps - low_ps) for before, after in pairwise(spans))
        if first_run != last_run or not (any(span.falls for span in spans) or any(falls)):
            return None
        stamps = (clock["time_ps"] for clock in self._clock(part))
        return find_laps(stamps, low_ps, high_ps, sum(span.rows for span in spans), default_window_ps(self.scanner))

    def _surveyed(self, part: Dataset) -> list[ordering.Span]:
        spans = self._spans(part)
        if (laps := self._laps_of(part, spans)) is None:
            return spans
        self._laps[part] = laps
        (self.account.note if laps.bits else self.account.warn)(f"{part.origin.where}: {laps.described()}")
        return self._spans(part)

    def _grouping(self, run: Run, kind: HitKind) -> Grouping:
        options, account = self.opener.options, self.account
        paths = list(dict.fromkeys(part.input.path for part in run))
        if len(paths) > 1:
            names = ", ".join(path.name for path in paths[:6]) + f" and {len(paths) - 6:,} more" * (len(paths) > 6)
            account.note(f"{names} were taken as parts of one run; see --ids")
        is_steps = kind.stage != Stage.SINGLES
        by_block = is_steps and (self.as_measured or (options.smear and run[0].raw))
        if by_block:
            account.note(
                f"{run[0].origin.where}: its Geant4 steps were summed by block and smeared, as the scanner would"
            )
        elif kind.unblurred and not options.smear:
            account.note("GATE's Hits are unblurred; --smear applies the scanner's resolutions")
        if kind.stage == Stage.LOOSE_STEPS and not by_block:
            account.note(
                f"{run[0].origin.where}: its rows are Geant4 steps with no {kind.missing_ids}, so those within "
                f"{steps.joining_mm(self.scanner):.0f} mm and {steps.JOINING_PS} ps were joined into one photon"
            )
        seed = [options.seed, zlib.crc32(min(paths).name.encode(errors="replace"))]
        rng = np.random.default_rng(seed) if options.smear or by_block else None
        prompt_kev = least_prompt_kev(self.isotope, self.scanner) if self.isotope and self.isotope.prompt_kev else None
        windows = options.window_ps, options.energy_window_kev
        return Grouping(self.scanner, kind, account, *windows, rng, by_block, prompt_kev)

    def _by_id(self, run: Run, grouping: Grouping, watchers: list[Callable[[Hits], None]]) -> Iterator[Events]:
        text_ids: dict[str, int] = {}
        names = pa.array([], pa.string())
        batches = self._hits(run, grouping.kind, text_ids)

        def watched(hits: Hits) -> Hits:
            for watch in watchers:
                watch(hits)
            return hits

        for events in triples_by_id(map(watched, photons_by_id(batches, grouping)), self.account):
            if text_ids:
                names = names if len(names) == len(text_ids) else pa.array(list(text_ids))
                events.labels["event_id"] = names.take(events.labels["event_id"])
            yield events

    def _singles(self, run: Run, kind: HitKind, survey: Survey) -> SinglesStream:
        run = sorted(run, key=lambda part: _low([part], survey))
        grouping = self._grouping(run, kind)
        batches = self._hits(run, kind, {})
        spans = [span for part in run for span in survey[part]]
        if len(run) > 1 and any(self._laps[part].bits is None for part in run if part in self._laps):
            self.account.warn(
                f"{run[0].origin.where}: the clocks of its run's files restart, so their singles may not line up; give "
                "them one clock that only rises"
            )
        watch = Watch(self.scanner, str(run[0].input.path), self.account)
        photons = watch.passed(photons_by_time(batches, spans, grouping))
        return SinglesStream(watch.where, run[0].raw or grouping.by_block, photons, grouping, watch)

    def _chained(self, runs: list[Run], survey: Survey) -> list[Run]:
        """Files of singles that follow each other in time are one run, whatever their names."""
        chains: list[list[Run]] = []
        for run in sorted((run for run in runs if run[0] in survey), key=lambda run: _low(run, survey)):
            if chains and _follows(run, chains[-1][-1], survey):
                chains[-1].append(run)
            else:
                chains.append([run])
        whole = {chain[0][0]: [part for run in chain for part in run] for chain in chains}
        return [whole.get(run[0], run) for run in runs if run[0] in whole or run[0] not in survey]

    def _whole_rows(self, part: Dataset) -> Stream:
        options, where = self.opener.options, str(part.input.path)
        if part.holds is VertexSource:
            return VertexStream(part.origin.where, self._batches(part, {}), part)
        if part.holds is EventSource and (options.smear or options.energy_window_kev):
            raise InputError("--smear and --energy-window-kev act on single hits, but this input holds whole triples")
        return EventStream(where, part.raw, self._batches(part, {}))

    def streams(self, runs: list[Run]) -> Iterator[Stream]:
        survey = {part: self._surveyed(part) for run in runs for part in run if part.kind and not part.kind.has_ids}
        for run in self._chained(runs, survey) if self.opener.options.ids == "auto" else runs:
            kind = run[0].kind
            if kind is None:
                yield self._whole_rows(run[0])
            elif kind.has_ids:
                watchers: list[Callable[[Hits], None]] = []
                grouping = self._grouping(run, kind)
                chunks, raw = self._by_id(run, grouping, watchers), run[0].raw or grouping.by_block
                yield EventStream(str(run[0].input.path), raw, chunks, watchers, grouping)
            else:
                yield self._singles(run, kind, survey)
