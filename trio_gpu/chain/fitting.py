"""The last steps for triples that need no sorter: fit them, judge the first, and keep the pairs of hits with ids."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ..coincidences.sorter import Sorter
from ..fit.solver import Fit
from ..fit.verdict import despite_coarse_times
from ..values.account import Account
from ..values.events import Events
from ..values.hits import Hits
from ..values.pairs import ReducedScan
from ..values.selection import Selection
from ..values.threads import read_ahead
from ..values.vertices import NO_TIME, Vertices
from .conditions import RunPlan
from .judging import FirstTriples
from .triples import TripleChain

Solved = tuple[Events, Vertices]
JUDGED_TRIPLES = 16_384


class FitChain:
    KEPT = ("_triples", "_first", "_decays_end_ps")

    def __init__(self, triples: TripleChain, plan: RunPlan, fit: Fit, reduced: ReducedScan, account: Account) -> None:
        self._triples, self._where, self.fit, self._reduced, self._account = triples, plan.where, fit, reduced, account
        self._first, self._decays_end_ps = FirstTriples(JUDGED_TRIPLES), 0
        self.reads_ahead = False  # a thread is worth it only for a large input
        if plan.kind and plan.kind.has_ids and reduced.most_pairs:
            self._sorter = Sorter(dataclasses.replace(fit, selection=fit.selection or Selection()))
            triples.see_decays = self._keep_pairs
            reduced.intervals_ps.append((0, -1))

    def _keep_pairs(self, hits: Hits) -> None:
        """The sorter finds these too, once the decays are set far apart on a clock of their own."""
        if len(hits := hits[hits.time_ps != NO_TIME]):
            self._reduced.cover(int(hits.time_ps.min()), int(hits.time_ps.max()))
            pairs, self._decays_end_ps = self._sorter.pairs_of_decays(hits, self._decays_end_ps)
            self._reduced.add_pairs(pairs)
            self._account.pairs += len(pairs)

    def _judge(self) -> None:
        if finding := self._first.verdict(self.fit):
            if self._account.has("coarse-times"):
                finding = despite_coarse_times(finding)
            self._account.enter(finding.of(f"{self._where}:") if finding.is_warning else finding)

    def push(self, sources: Sequence[Iterable[Any]], ends: bool) -> Iterator[Solved]:
        chunks = self._triples.push(sources, ends)
        for events in read_ahead(chunks) if self.reads_ahead else chunks:
            found = self.fit.solve(events)
            self._first.see(events, found.chi2)
            if self._first.is_full:
                self._judge()
            yield events, found
        if ends:
            self._judge()
