"""The checks of one stream of singles, each made as soon as enough of them have come."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

from ..calibration.need import Response, response_of
from ..checks.prompts import (
    LONGEST_LIFE_PS,
    USUAL_LIFE_PS,
    Companions,
    companions_of,
    isotope_mismatch,
    longest_life_ps,
    pairs_among,
)
from ..checks.spectrum import partner_spectrum
from ..checks.watch import HEAD_SINGLES, LONG_HEAD_SINGLES
from ..coincidences.pieces import Piece
from ..coincidences.prompts import of_triples
from ..coincidences.sorter import Sorter
from ..fit.singles import misfits
from ..fit.solver import Fit
from ..values.account import CALIBRATE
from ..values.errors import InputError
from ..values.hits import Hits
from ..values.pairs import ReducedScan
from ..values.scanner import ELECTRON_KEV
from .reading import Reading
from .streams import SinglesStream

_HIGHEST_THRESHOLD_KEV, _SORTED_AHEAD = 350, 1_000_000


@dataclass
class SinglesJudge:
    """It judges the response by the stream's short head, and by its long one if it `looks_closely` or is in doubt."""

    stream: SinglesStream
    reading: Reading
    needs_triples: bool
    looks_closely: bool
    response: Response = field(default_factory=Response)
    no_triples: str = ""  # why the singles can hold none
    _misfits: list[str] | None = None
    _due: float = HEAD_SINGLES
    _companions: Companions | None = None  # of the long head, for an isotope with prompt photons

    def blocks(self) -> Iterator[Hits]:
        """The stream's. Its head is looked at first, if there are prompt photons to seek."""
        watch, blocks, held = self.stream.watch, self.stream.blocks, []
        while self.stream.grouping.least_prompt_kev and watch.singles < LONG_HEAD_SINGLES:
            if (hits := next(blocks, None)) is None:
                break
            held.append(hits)
        if held and (head := watch.head) is not None:
            scanner = self.reading.scanner
            self._companions = companions_of(pairs_among(head, scanner), head, scanner, LONGEST_LIFE_PS)
        return itertools.chain(iter(held), blocks)

    def life_window_ps(self, fit: Fit) -> float:
        """As given, or as the head's pairs and triples call for. 0 if there are no prompt photons to seek."""
        head = self.stream.watch.head
        if self._companions is None or head is None or fit.selection is None:
            return 0
        if (window_ps := fit.selection.longest_life_ps) is None:
            head = head[:_SORTED_AHEAD]
            found = Sorter(fit, ReducedScan()).sort(Piece(head, slice(0, len(head))))
            triples = of_triples(
                found.events.positions_mm[:, 0], found.events.times_ps[:, 0], found.vertices.position_mm
            )
            both = self._companions, companions_of(triples, head, fit.scanner, LONGEST_LIFE_PS)
            window_ps = max(filter(None, map(longest_life_ps, both)), default=USUAL_LIFE_PS)
        self.reading.account.note(
            f"each triple's prompt photon was sought up to {window_ps / 1000:.3g} ns before it. Longer lifetimes are "
            "missing and chance adds a floor, so fit their spectrum rather than take its mean; see longest_life_ps"
        )
        return window_ps

    def see(self, hits: Hits) -> None:
        if self._misfits is None:
            self._misfits = misfits(hits, self.reading.scanner)
            if self._misfits:
                self._warn(f"the singles do not fit the scanner: {'; '.join(self._misfits)}")
        if self.stream.watch.singles >= self._due:
            self._judge(ended=False)

    def end(self, reduced: ReducedScan) -> None:
        """Also enters in the reduced scan what the images need to know of the stream."""
        watch = self.stream.watch
        self._judge(ended=True)
        reduced.intervals_ps += watch.intervals_ps
        reduced.add_by_block(watch.singles_by_block, watch.dead_blocks.missed)
        if self._companions:
            reduced.add_prompt_lags(self._companions.histogram)
        if self.stream.raw and not self._misfits:
            watch.report()
            if reduced.most_pairs and watch.head is not None and self.stream.grouping.are_as_recorded:
                reduced.add_spectrum(partner_spectrum(watch.head[: 2 * HEAD_SINGLES], self.reading.scanner))

    def _warn(self, text: str) -> None:
        self.reading.account.warn(f"{self.stream.where}: {text}")

    def _judge(self, ended: bool) -> None:
        watch, is_first = self.stream.watch, self._due == HEAD_SINGLES
        if self._due == float("inf") or self._misfits or not self.stream.raw or watch.head is None:
            return
        self._due, watch.head_singles, head = float("inf"), 0, watch.head[:HEAD_SINGLES]
        if is_first:
            self._judge_threshold(watch.threshold_kev)
        if not self.stream.grouping.are_as_recorded:
            self._judge_isotope(head)
            return
        if is_first and not self.looks_closely:
            self.response = response_of(head, self.reading.scanner)
        if not is_first or self.looks_closely or (self.response.in_doubt and not self.response.flaws):
            if not ended and watch.singles < LONG_HEAD_SINGLES:
                self._due = watch.head_singles = LONG_HEAD_SINGLES
                return
            head = watch.head
            self.response = response_of(head, self.reading.scanner)
        if self.response.flaws:
            self._warn(
                f"the scanner needs calibrating: {'; '.join(self.response.flaws)}. Vertices, images and the fraction "
                f"will be wrong until you {CALIBRATE}, and pass the scanner that it writes"
            )
        else:
            self._judge_isotope(head)

    def _judge_isotope(self, head: Hits) -> None:
        scanner = self.reading.scanner
        found = self._companions or companions_of(pairs_among(head, scanner), head, scanner)
        if text := isotope_mismatch(found, self.reading.isotope, scanner):
            self._warn(text)

    def _judge_threshold(self, threshold_kev: float | None) -> None:
        if threshold_kev and _HIGHEST_THRESHOLD_KEV < threshold_kev < ELECTRON_KEV:
            self.no_triples = (
                f"{self.stream.where}: no triples: the singles begin at {threshold_kev:.0f} keV, but the softest of "
                "three photons has at most 341 keV. Record with a lower threshold, and no clinical energy window"
            )
            if self.needs_triples:
                raise InputError(self.no_triples, "body")
        self.reading.take_threshold(threshold_kev, self.stream)
