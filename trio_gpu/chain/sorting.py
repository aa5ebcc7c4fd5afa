"""The last steps for singles: sort them on several threads, judge them, and reduce them to what images need."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ..coincidences.pieces import Piece, Pieces
from ..coincidences.sorter import MOST_SINGLES, NO_PAIRS, Sorted, Sorter
from ..fit.solver import Fit
from ..fit.verdict import SAMPLE_EVENTS
from ..values.codes import OF_CALIBRATION
from ..values.hits import Hits
from ..values.pairs import ReducedScan
from ..values.stored_findings import from_entries
from ..values.threads import core_count, map_in_order, slices
from .fitting import Solved
from .judging import FirstTriples, SinglesJudge
from .triples import COARSE_CLOCK, has_coarse_times

_AHEAD = 3  # pieces for each thread, since every other one is only a seam
_SPOIL_THE_FITS = (
    *OF_CALIBRATION,
    *("wrong-energies", "wrong-geometry", "wrong-isotope", "coarse-times"),
    *("astray-hits", "trigger", "clock-laps", "clocks-restart", "rows-lost"),
)


class SorterChain:
    """`observe` sees what the sorter makes of each piece. `fit_for_isotope` gives the fit for the scan's isotope."""

    KEPT = ("photons", "judge", "_pieces", "_first", "_of_fits", "_has_coarse_times")

    def __init__(
        self,
        judge: SinglesJudge,
        fit_for_isotope: Callable[[], Fit],
        reduced: ReducedScan,
        observe: Callable[[Sorted], None],
    ) -> None:
        self.judge, self.photons, self._reduced, self._observe = judge, judge.photons, reduced, observe
        self._fit_for_isotope = fit_for_isotope
        self.fit = fit_for_isotope()
        self._isotope = judge.conditions.isotope
        self._account, self._where = judge.conditions.account, judge.photons.watch.where
        self._pieces, self._first, self._has_coarse_times = Pieces(), FirstTriples(SAMPLE_EVENTS), False
        self._of_fits: list[Any] = []  # the verdict on the first triples, as a stored finding
        reduced.add_accidentals(np.empty(0))

    def _follow_isotope(self) -> None:
        """The first singles may have shown it, in this batch or an earlier one."""
        if (isotope := self.judge.conditions.isotope) and isotope != self._isotope:
            self._isotope, self.fit = isotope, self._fit_for_isotope()
            self.photons.take_isotope(isotope)

    def _sorted(self, blocks: Iterator[Hits], ends: bool) -> Iterator[Sorted]:
        sorter, reduced = Sorter(self.fit, self.judge.life_window_ps or 0), self._reduced

        def sort(piece: Piece) -> Sorted:
            return sorter.sort(piece, reduced.prescale_bits if reduced.most_pairs else NO_PAIRS)

        accepted = (self.photons.grouping.accepted(hits, with_prompts=True) for hits in blocks)
        short = (hits[part] for hits in accepted for part in slices(len(hits), MOST_SINGLES))
        pieces = self._pieces.push(short, ends, sorter.before_ps, sorter.after_ps)
        return map_in_order(sort, pieces, self.fit.threads or core_count(), _AHEAD)

    def _reduce(self, found: Sorted) -> None:
        self._account.add(found.account)
        self._account.triples += len(found.vertices)
        self._reduced.singles += found.account.singles
        self._reduced.vetoed_singles += found.account.singles
        self._reduced.add_accidentals(found.accidentals)
        self._reduced.add_pairs(found.pairs, self._reduced.triples + found.triples_before)
        self._reduced.triples += len(found.vertices)
        if not self._first.is_full or found.fitted.time_step_ps is not None:
            candidates = found.fitted[found.candidates]
            self._first.see(candidates, found.chi2[found.candidates])
            self._has_coarse_times |= has_coarse_times(candidates, self.fit.scanner)
        if self._first.is_full:
            self._judge_fits()

    def _judge_fits(self) -> None:
        finding = self._first.verdict(dataclasses.replace(self.fit, method="trio"))
        if finding and finding.is_warning:
            self._of_fits.append(finding.stored())

    def _report(self) -> None:
        """The triples are blamed only if nothing else is wrong with the run, which would be the likelier cause."""
        account, where = self._account, self._where
        self.judge.end()
        self.photons.report()
        self.judge.report()
        account.duration_s += self.photons.watch.live_s
        account.note(f"there are no event ids, so triples were sought in a window of {Sorter(self.fit).window_ps} ps")
        if self._has_coarse_times:
            account.find("coarse-times", f"{where}: {COARSE_CLOCK}")
        if not account.has(*_SPOIL_THE_FITS):
            self._judge_fits()
            account.enter(*(finding.of(f"{where}:") for finding in from_entries(self._of_fits)))

    def push(self, sources: Sequence[Iterable[Hits]], ends: bool) -> Iterator[Solved]:
        blocks = self.photons.push(sources, ends)
        self.judge.seek_isotope(blocks, ends)
        self._follow_isotope()
        blocks = self.judge.after_head(blocks, ends, self.fit)
        for found in self._sorted(blocks, ends) if self.judge.life_window_ps is not None else ():
            self._reduce(found)
            self.judge.look()
            self._observe(found)
            yield found.events, found.vertices
        if ends:
            self._report()
