"""A run's triples without the sorter: as its source formed them, by their event ids, or three alone in a window."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from ..coincidences.groups import WholeClusters
from ..coincidences.triples import isolated_triples, triples_by_id
from ..physics.detector import coarsest_step_ps
from ..values.errors import InputError
from ..values.events import Events
from ..values.hits import Hits
from ..values.scanner import Scanner
from .conditions import Conditions, RunPlan
from .photons import PhotonChain

COARSE_CLOCK = "some times are stored with too few digits, and are too coarse to use"


def has_coarse_times(events: Events, scanner: Scanner) -> bool:
    return events.time_step_ps is not None and bool(np.any(events.time_step_ps > coarsest_step_ps(scanner)))


class TripleChain:
    """Where the triples are formed by ids, `see_decays` gets all the hits that they are formed from."""

    KEPT = ("photons", "_clusters")

    def __init__(self, conditions: Conditions, plan: RunPlan, photons: PhotonChain | None = None) -> None:
        self._conditions, self._plan, self._account = conditions, plan, conditions.account
        if plan.kind is None and (conditions.options.smear or conditions.options.energy_window_kev):
            raise InputError("--smear and --energy-window-kev act on single hits, but this input holds whole triples")
        self.photons = photons or (PhotonChain(conditions, plan) if plan.kind else None)
        self.raw = self.photons.raw if self.photons else plan.raw
        self._clusters = WholeClusters(self.photons.grouping.window if self.photons else 0)
        self.see_decays: Callable[[Hits], None] = lambda _: None

    def _seen(self, decays: Iterable[Hits]) -> Iterator[Hits]:
        for hits in decays:
            self.see_decays(hits)
            yield hits

    def _by_id(self, decays: Iterable[Hits]) -> Iterator[Events]:
        text_ids, names = self._plan.text_ids, pa.array([], pa.string())
        for events in triples_by_id(self._seen(decays), self._account):
            if text_ids:
                names = names if len(names) == len(text_ids) else pa.array(list(text_ids))
                events.labels["event_id"] = names.take(events.labels["event_id"])
            yield events

    def _formed(self, sources: Sequence[Iterable[Any]], ends: bool) -> Iterator[Events]:
        if self.photons is None:
            return chain.from_iterable(sources)
        grouping, photons = self.photons.grouping, self.photons.push(sources, ends)
        if not self._plan.is_in_time:
            return self._by_id(photons)
        self._account.note(
            f"there are no event ids, so triples were formed in a time window of {grouping.window:.0f} ps"
        )
        clusters = self._clusters.push(map(grouping.accepted, photons), ends)
        return isolated_triples(clusters, grouping.window, self._account)

    def push(self, sources: Sequence[Iterable[Any]], ends: bool) -> Iterator[Events]:
        for events in filter(len, self._formed(sources, ends)):
            self._account.triples += len(events)
            if has_coarse_times(events, self._conditions.scanner):
                self._account.find("coarse-times", f"{self._plan.where}: {COARSE_CLOCK}")
            yield events
        if ends and self.photons:
            self.photons.report()
