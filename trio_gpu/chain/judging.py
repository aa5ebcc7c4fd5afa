"""The checks of a run's first singles and triples, each made as soon as enough of them have come."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..calibration.need import Response, response_of
from ..checks.prompts import (
    LONGEST_LIFE_PS,
    USUAL_LIFE_PS,
    Companions,
    companions_of,
    companions_of_pairs,
    isotope_mismatch,
    isotope_shown,
    longest_life_ps,
)
from ..checks.spectrum import partner_spectrum
from ..checks.watch import HEAD_SINGLES, LONG_HEAD_SINGLES
from ..coincidences.pieces import Piece
from ..coincidences.prompts import of_triples
from ..coincidences.sorter import Sorter
from ..fit.singles import misfits
from ..fit.solver import Fit
from ..fit.verdict import verdict
from ..values.errors import InputError
from ..values.events import Events
from ..values.findings import Finding
from ..values.hits import Hits
from ..values.pairs import ReducedScan
from ..values.scanner import ELECTRON_KEV
from ..values.state import Backlog
from ..values.stored_findings import from_entries
from .conditions import Conditions
from .photons import PhotonChain

_HIGHEST_THRESHOLD_KEV, _SORTED_AHEAD = 350, 1_000_000


@dataclass
class FirstTriples:
    """They are kept until their verdict is given, which happens once."""

    room: int
    _columns: list[Backlog] = field(default_factory=list)  # positions, times, energies and chi2

    KEPT = ("room", "_columns")

    @property
    def is_full(self) -> bool:
        return not self.room

    def see(self, events: Events, chi2: np.ndarray) -> None:
        if taken := min(len(events), self.room):
            self._columns = self._columns or [Backlog() for _ in range(4)]
            for column, array in zip(self._columns, (*events.arrays, chi2), strict=True):
                column.append(array[:taken])
            self.room -= taken

    def verdict(self, fit: Fit) -> Finding | None:
        if not self._columns:
            return None
        (positions, times, energies, chi2), self._columns = map(Backlog.joined, self._columns), []
        return verdict(Events(positions, times, energies), chi2, fit)


@dataclass
class SinglesJudge:
    """It judges the response by the run's short head, and by its long one if it `looks_closely` or is in doubt."""

    photons: PhotonChain
    conditions: Conditions
    reduced: ReducedScan
    needs_triples: bool
    looks_closely: bool
    response: Response = field(default_factory=Response)
    no_triples: str = ""  # why the singles can hold none
    life_window_ps: float | None = None  # in which prompt photons are sought: 0 if none are, and None until it is known
    _is_misfit: bool = False
    _due: int | None = HEAD_SINGLES  # the singles at which it looks next
    _isotope_is_sought: bool = False
    _prompts_seen_in: int = 0  # so many singles have been searched for prompt photons
    _of_isotope: Any = None  # the stored finding of that search, if it gave one
    _unsorted: Backlog = field(default_factory=Backlog)

    KEPT = (
        *("no_triples", "life_window_ps", "_is_misfit", "_due", "_unsorted"),
        *("_isotope_is_sought", "_prompts_seen_in", "_of_isotope"),
    )

    def _hold(self, blocks: Iterator[Hits], singles: int, ends: bool) -> bool:
        """Keep blocks back until so many singles have come. Return whether they have, or no more will."""
        while self.photons.watch.singles < singles and (hits := next(blocks, None)) is not None:
            self._unsorted.append(hits)
        return ends or self.photons.watch.singles >= singles

    def seek_isotope(self, blocks: Iterator[Hits], ends: bool) -> None:
        """Where none is stated, take the isotope whose line a scan's first singles show. They wait until then."""
        conditions = self.conditions
        if conditions.isotope or conditions.account.singles or not self.photons.raw or self.life_window_ps is not None:
            self._isotope_is_sought = True
        if self._isotope_is_sought or not self._hold(blocks, HEAD_SINGLES, ends):
            return
        self._isotope_is_sought = True
        if (head := self.photons.watch.head) is None:
            return
        head, scanner = head[:HEAD_SINGLES], conditions.scanner
        companions = companions_of_pairs(head, scanner)
        found = isotope_shown(companions, scanner)
        if found and not (misfits(head, scanner) or response_of(head, scanner).flaws):  # a wrong gain moves the line
            conditions.found_isotope = found.values["isotope"]
            self._enter(found)
        else:
            self._compare_isotope(companions, len(head))

    def after_head(self, blocks: Iterator[Hits], ends: bool, fit: Fit) -> Iterator[Hits]:
        """The same blocks. If there are prompt photons to seek, they wait until the head has set the window."""
        if not self._isotope_is_sought:
            return blocks
        if not self.photons.grouping.least_prompt_kev:
            self.life_window_ps = 0
        if self.life_window_ps is None:
            if not self._hold(blocks, LONG_HEAD_SINGLES, ends):
                return blocks
            self.life_window_ps = self._life_window_ps(fit)
        waited, self._unsorted = self._unsorted, Backlog()
        return itertools.chain(iter(waited), blocks)

    def _compare_isotope(self, companions: Companions, singles: int) -> None:
        mismatch = isotope_mismatch(companions, self.conditions.isotope, self.conditions.scanner)
        self._of_isotope = mismatch.stored() if mismatch else None
        self._prompts_seen_in = singles

    def _life_window_ps(self, fit: Fit) -> float:
        """As given, or as the head's pairs and triples call for."""
        head, scanner = self.photons.watch.head, fit.scanner
        if head is None or fit.selection is None:
            return 0
        of_pairs = companions_of_pairs(head, scanner, LONGEST_LIFE_PS)
        self._compare_isotope(of_pairs, len(head))
        self.reduced.add_prompt_lags(of_pairs.histogram)
        if (window_ps := fit.selection.longest_life_ps) is None:
            head = head[:_SORTED_AHEAD]
            found = Sorter(fit).sort(Piece(head, slice(0, len(head))))
            first_hits = found.events.positions_mm[:, 0], found.events.times_ps[:, 0]
            of_fits = companions_of(of_triples(*first_hits, found.vertices.position_mm), head, scanner, LONGEST_LIFE_PS)
            window_ps = max(filter(None, map(longest_life_ps, (of_pairs, of_fits))), default=USUAL_LIFE_PS)
        self.conditions.account.note(
            f"each triple's prompt photon was sought up to {window_ps / 1000:.3g} ns before it. Longer lifetimes are "
            "missing and chance adds a floor, so fit their spectrum rather than take its mean; see longest_life_ps"
        )
        return window_ps

    def look(self) -> None:
        while self._due is not None and self.photons.watch.singles >= self._due:
            self._judge()

    def end(self) -> None:
        while self._due is not None:
            self._judge()

    def report(self) -> None:
        """Once the run has ended. It also enters in the reduced scan what the images need to know of the run."""
        watch = self.photons.watch
        self.reduced.intervals_ps += watch.intervals_ps
        self.reduced.add_by_block(watch.singles_by_block, watch.dead_blocks.missed)
        if self.photons.raw and not self._is_misfit:
            watch.report_clock()
            watch.report_dead_blocks()

    def _enter(self, finding: Finding) -> None:
        self.conditions.account.enter(finding.of(f"{self.photons.watch.where}:"))

    def _judge(self) -> None:
        watch, is_short = self.photons.watch, self._due == HEAD_SINGLES
        self._due, head = None, watch.head
        if head is not None and is_short:
            self._judge_short_head(head[:HEAD_SINGLES])
        elif head is not None:
            self.response = response_of(head, self.conditions.scanner)
            self._report_response(head)
        if self._due is None:
            watch.forget_head()

    def _judge_short_head(self, head: Hits) -> None:
        scanner = self.conditions.scanner
        if found := misfits(head, scanner):
            self._is_misfit = True
            return self._enter(found)
        if not self.photons.raw:
            return None
        self._judge_threshold(self.photons.watch.threshold_kev)
        self.photons.watch.report_trigger()
        if not self.photons.grouping.are_as_recorded:
            return self._judge_isotope(head)
        if not self.looks_closely:
            self.response = response_of(head, scanner)
        if self.looks_closely or (self.response.in_doubt and not self.response.flaws):
            self._due = LONG_HEAD_SINGLES
            return None
        return self._report_response(head)

    def _report_response(self, head: Hits) -> None:
        if self.reduced.most_pairs:
            self.reduced.add_spectrum(partner_spectrum(head[: 2 * HEAD_SINGLES], self.conditions.scanner))
        if finding := self.response.finding():
            self._enter(finding)
        else:
            self._judge_isotope(head)

    def _judge_isotope(self, head: Hits) -> None:
        if self._prompts_seen_in < len(head):
            self._compare_isotope(companions_of_pairs(head, self.conditions.scanner), len(head))
        if self._of_isotope:
            self._enter(*from_entries([self._of_isotope]))

    def _judge_threshold(self, threshold_kev: float | None) -> None:
        where = self.photons.watch.where
        if threshold_kev and _HIGHEST_THRESHOLD_KEV < threshold_kev < ELECTRON_KEV:
            self.no_triples = (
                f"{where}: no triples: the singles begin at {threshold_kev:.0f} keV, but the softest of "
                "three photons has at most 341 keV. Record with a lower threshold, and no clinical energy window"
            )
            if self.needs_triples:
                raise InputError(self.no_triples, "body")
        self.conditions.take_threshold(threshold_kev, where, self.photons.grouping.are_as_recorded)
