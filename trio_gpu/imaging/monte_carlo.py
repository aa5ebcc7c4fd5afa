"""Simulate decays from an image, and select them as the data were."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from .. import backends
from ..backends.world import world_of
from ..checks.spectrum import partner_spectrum
from ..coincidences.pieces import Piece
from ..coincidences.sorter import Sorter
from ..coincidences.triples import triples_by_id
from ..fit.prompts import least_prompt_kev
from ..fit.solver import Fit
from ..physics.body import Body
from ..simulation.detection import MOST_DECAYS, Decays, Detection
from ..simulation.nuclei import NO_POSITRON, Nuclei, drawn_branches
from ..simulation.truth import averaged
from ..values.account import Account
from ..values.events import Kind
from ..values.grid import Grid
from ..values.hits import Hits, with_columns
from ..values.isotopes import Branch, Isotope
from ..values.selection import Selection
from ..values.streams import Streams, streams_for
from ..values.vertices import Status
from .activity import Activity, Batch
from .lifetimes import drawn_lifetimes_ps, lifetime_shares
from .listmode import Gaussians, Term, join_terms, pair_gaussians, terms_of
from .options import ImageOptions, in_steps
from .samples import NAMES, Acquired, live_fractions

_T = TypeVar("_T")
FEWEST_DECAYS = 32_768  # of any one simulation


def _simulated_branches(isotope: Isotope | None) -> list[Branch]:
    """Return the isotope's branches that can make a coincidence, or none if it has no prompt photons.

    A lone photon makes none, and the delayed windows hold what it does by chance.
    """
    if isotope is None or not isotope.prompt_kev:
        return []
    return [branch for branch in isotope.branches if branch.end_kev or len(branch.prompts_kev) > 1]


@dataclass
class MonteCarlo:
    """Its decays come one at a time, so they give no accidentals. Dead time thins each block by its live fraction."""

    acquired: Acquired
    body: Body
    threshold_kev: float
    options: ImageOptions

    def __post_init__(self) -> None:
        data, backend = self.acquired, self.options.backend
        world = world_of(data.scanner, self.body)
        live = live_fractions(data)
        self._detection = Detection(data.scanner, world, self.threshold_kev, backend, True, live, data.isotope)
        self._branches = _simulated_branches(data.isotope)
        self._lifetime_shares = lifetime_shares(data.reduced.prompt_lags, data.scanner)
        cuts: dict[str, Any] = {"min_probability": data.min_probability, "selection": data.selection}
        self._fit = Fit(data.scanner, "trio", backend, 1, **cuts, block_readout=data.block_readout)
        self._sorter = Sorter(replace(self._fit, selection=data.selection or Selection()))
        self._mu_per_cm: tuple[Grid, np.ndarray] | None = None

    def mu_per_cm(self, grid: Grid) -> np.ndarray:
        """(z, y, x). The last grid's is kept."""
        if self._mu_per_cm is None or self._mu_per_cm[0] is not grid:
            self._mu_per_cm = grid, averaged(self.body.per_cm, grid)
        return self._mu_per_cm[1]

    def _pairs(self, hits: Hits, decays: Decays) -> list[Term]:
        rows, pairs = self._sorter.prompt_pairs(hits, 0)
        decay = hits.labels["true_decay"][rows[:, 0]]
        events = replace(pair_gaussians(pairs, self.acquired.scanner), identity=decays.streams[decay].words())
        clean = hits.labels["true_clean"][rows].all(axis=1)
        return [Term(events, np.ones(len(rows), np.float32), decays.place_mm.T[decay], clean)]

    def _triples(self, hits: Hits, decays: Decays) -> list[Term]:
        if self.acquired.windowed and len(hits):
            found = self._sorter.sort(Piece(hits, slice(0, len(hits))))
            fitted = [(found.events, found.vertices)]
        else:
            if (isotope := self.acquired.isotope) and isotope.prompt_kev:
                hits = hits[hits.energy_kev <= least_prompt_kev(isotope, self.acquired.scanner)]
            by_decay = with_columns(hits, decay=hits.labels["true_decay"])
            fitted = [(events, self._fit(*events.arrays)) for events in triples_by_id([by_decay], Account())]
        terms = []
        for events, vertices in fitted:
            decay = events.labels["true_decay"]
            covariance = terms_of(vertices.covariance_mm2)
            triples = Gaussians(vertices.position_mm, covariance, vertices.chi2, decays.streams[decay].words())
            clean = events.labels["true_kind"] == Kind.TRUE
            term = Term(triples, np.ones(len(triples), np.float32), decays.place_mm.T[decay], clean)
            terms.append(term[vertices.status == Status.OK])
        return terms

    def _decays(self, activity: Activity, batch: Batch, photons: int) -> Decays:
        """Return the batch's decays, whose annihilations all give so many photons. They lie far apart in time."""
        places_mm, streams = activity.decays_of(batch)
        clock_ps = np.arange(len(streams)) * min(self._sorter.spacing_ps, 10**12 // len(streams))
        kind = np.full(len(streams), photons, np.uint8)
        nuclei = None
        if self._branches:
            has_positron, prompts_kev = drawn_branches(self._branches, streams)
            kind[~has_positron] = NO_POSITRON
            lifetime_ps = drawn_lifetimes_ps(self._lifetime_shares, kind, streams)
            lifetime_ps = np.minimum(lifetime_ps, self._sorter.spacing_ps / 2).astype(np.float32)
            nuclei = Nuclei(places_mm, prompts_kev, lifetime_ps)
        return Decays(clock_ps, places_mm, kind, streams, batch.sweep, nuclei)

    def _simulated(
        self,
        activity: Activity,
        photons: int,
        annihilations: float,
        streams: Streams,
        work: Callable[[Decays], _T],
        what: str,
    ) -> Iterator[_T]:
        """Yield the work's result for each batch of decays. `what` names it on the progress bar."""
        decays = annihilations
        if self._branches:
            with_positron = sum(branch.share for branch in self._branches if branch.end_kev)
            decays *= sum(branch.share for branch in self._branches) / with_positron
        # A decay's singles lie within its turn on the clock, of which a batch has a second.
        size = min(backends.resolve(self.options.backend).decays_at_once, MOST_DECAYS)
        size = min(size, max(10**12 // self._sorter.spacing_ps, FEWEST_DECAYS))

        def of_batch(batch: Batch) -> _T:
            return work(self._decays(activity, batch, photons))

        batches = activity.batches(decays, streams, size)
        return in_steps(of_batch, batches, math.ceil(decays / size), self.options, f"simulating {what}")

    def hits_mm(self, activity: Activity, annihilations: float) -> np.ndarray:
        """Return where the singles of so many two-photon decays are recorded, as (xyz, n) in mm."""

        def places(decays: Decays) -> np.ndarray:
            return self._detection.singles(decays, None).position_mm.T

        parts = self._simulated(activity, 2, annihilations, streams_for("hits"), places, "the gaps")
        return np.concatenate(list(parts), axis=1)

    def spectrum(self, activity: Activity, photons: int, annihilations: float) -> np.ndarray:
        """Return the histogram of the partners' energies, from so many decays into `photons`."""

        def histogram(decays: Decays) -> np.ndarray:
            return partner_spectrum(self._detection.singles(decays, None), self.acquired.scanner)[0]

        streams = streams_for("spectrum", photons)
        parts = self._simulated(activity, photons, annihilations, streams, histogram, "the spectrum")
        return np.sum(list(parts), axis=0)

    def events(self, activity: Activity, photons: int, taken_as: int, annihilations: float, seed: int) -> Term:
        """Return the events of `taken_as` hits that so many decays into `photons` give.

        Their weights scale them to the whole activity.
        """

        def selected(decays: Decays) -> list[Term]:
            hits = self._detection.singles(decays, fewest=taken_as)
            return self._pairs(hits, decays) if taken_as == 2 else self._triples(hits, decays)

        annihilations = max(annihilations, FEWEST_DECAYS)
        streams = streams_for("events", seed, photons, taken_as)
        parts = self._simulated(activity, photons, annihilations, streams, selected, NAMES[taken_as])
        return join_terms(chain.from_iterable(parts)).scaled(activity.total / annihilations)
