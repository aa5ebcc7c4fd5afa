"""The last steps for singles: sort them on several threads, judge them, and reduce them to what images need."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from ..coincidences.pieces import Piece, Pieces
from ..coincidences.sorter import MOST_SINGLES, NO_PAIRS, Sorted, Sorter
from ..fit.solver import Fit
from ..fit.verdict import SAMPLE_EVENTS
from ..values.hits import Hits
from ..values.pairs import ReducedScan
from ..values.threads import core_count, map_in_order, slices
from .fitting import Solved
from .judging import FirstTriples, SinglesJudge
from .triples import COARSE_CLOCK, has_coarse_times

_AHEAD = 3  # pieces for each thread, since every other one is only a seam


class SorterChain:
    """`observe` sees what the sorter makes of each piece."""

    KEPT = ("photons", "judge", "_pieces", "_first", "_of_fits", "_has_coarse_times")

    def __init__(self, judge: SinglesJudge, fit: Fit, reduced: ReducedScan, observe: Callable[[Sorted], None]) -> None:
        self.judge, self.photons, self.fit, self._reduced, self._observe = judge, judge.photons, fit, reduced, observe
        self._account, self._where = judge.conditions.account, judge.photons.watch.where
        self._pieces, self._first, self._has_coarse_times = Pieces(), FirstTriples(SAMPLE_EVENTS), False
        self._trio = dataclasses.replace(fit, method="trio")
        self._of_fits: list[str] = []  # the warnings of the first triples' verdict
        reduced.add_accidentals(np.empty(0))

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
        self._of_fits += self._first.verdict(self._trio).warnings

    def _report(self) -> None:
        """The triples are blamed only if nothing else is wrong with the run, which would be the likelier cause."""
        account, where = self._account, self._where
        self.judge.end()
        self.photons.report()
        self.judge.report()
        account.duration_s += self.photons.watch.live_s
        account.note(f"there are no event ids, so triples were sought in a window of {Sorter(self.fit).window_ps} ps")
        if not any(where in warning for warning in account.warnings):
            self._judge_fits()
            for warning in [COARSE_CLOCK] * self._has_coarse_times + self._of_fits:
                account.warn(f"{where}: {warning}")

    def push(self, sources: Sequence[Iterable[Hits]], ends: bool) -> Iterator[Solved]:
        blocks = self.judge.after_head(self.photons.push(sources, ends), ends, self.fit)
        for found in self._sorted(blocks, ends) if self.judge.life_window_ps is not None else ():
            self._reduce(found)
            self.judge.look()
            self._observe(found)
            yield found.events, found.vertices
        if ends:
            self._report()
