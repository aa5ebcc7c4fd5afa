"""Find each triple's prompt photon: among singles by its time, and else by its event id."""

from typing import Any, NamedTuple

import numpy as np

from ..fit.prompts import PROMPT_HIT
from ..values.hits import Hits, label, with_columns
from ..values.rows import spread
from ..values.scanner import LIGHT_MM_PER_PS
from ..values.vertices import NO_TIME


class Annihilations(NamedTuple):
    place_mm: np.ndarray  # (n, 3)
    time_ps: np.ndarray  # int64


def of_triples(first_hits_mm: np.ndarray, first_hits_ps: np.ndarray, vertex_mm: np.ndarray) -> Annihilations:
    flight_ps = np.linalg.norm(first_hits_mm - vertex_mm, axis=1) / LIGHT_MM_PER_PS
    return Annihilations(vertex_mm, (first_hits_ps - flight_ps.astype(np.int64)).astype(np.int64))


def lags_ps(decays: Annihilations, hits: Hits, earliest_ps: float, latest_ps: float) -> tuple[np.ndarray, ...]:
    """The hits that were recorded within those times of a decay: the decay's row, the hit's, and the hit's lag.

    The lag is the lifetime that it would have, had the hit's photon come from its place.
    """
    first = hits.time_ps.searchsorted(decays.time_ps + int(earliest_ps))
    decay, hit = spread(first, hits.time_ps.searchsorted(decays.time_ps + int(latest_ps)))
    flight_ps = np.linalg.norm(hits[hit].position_mm - decays.place_mm[decay], axis=1) / LIGHT_MM_PER_PS
    return decay, hit, decays.time_ps[decay] - hits.time_ps[hit] + flight_ps


def _described(prompts: Hits, reference: Hits, rows: np.ndarray) -> dict[str, np.ndarray]:
    """The labels of PROMPT_HIT for each reference hit, of which those rows have the prompts."""
    mine, labels = reference[rows], np.full((len(PROMPT_HIT), len(reference)), np.nan, np.float32)
    lead_ps = mine.time_ps - prompts.time_ps + (label(mine, "fraction_ps") - label(prompts, "fraction_ps"))
    labels[:, rows] = prompts.x_mm, prompts.y_mm, prompts.z_mm, lead_ps, prompts.energy_kev
    return dict(zip(PROMPT_HIT, labels, strict=True))


class PromptSearch(NamedTuple):
    least_kev: float
    shortest_ps: float  # negative, for the timing's blur
    longest_ps: float
    window_ps: float  # the longest flight
    apart_mm: float

    def labels(self, hits: Hits, triples: np.ndarray, vertex_mm: np.ndarray, wanted: np.ndarray) -> dict[str, Any]:
        """For the wanted ones of those (n, 3) rows. Two rules keep the lifetimes' spectrum free of bias.

        Of several candidates none is taken. Nor is one beside a hit of the triple, since it would have vetoed the
        triple had the lifetime been short.
        """
        rows, first_hits = np.flatnonzero(wanted), hits[triples[:, 0]]
        hits_mm, hard = hits[triples[rows]].position_mm, hits[hits.energy_kev > self.least_kev]
        decays = of_triples(hits_mm[:, 0], first_hits.time_ps[rows], vertex_mm[rows])
        decay, hit, lag_ps = lags_ps(decays, hard, -self.longest_ps, self.window_ps - self.shortest_ps)
        fits = (lag_ps > self.shortest_ps) & (lag_ps < self.longest_ps)
        is_alone = np.bincount(decay[fits], minlength=len(rows))[decay] == 1
        nearest_mm = np.linalg.norm(hits_mm[decay] - hard[hit].position_mm[:, None], axis=2).min(axis=1)
        taken = fits & is_alone & (nearest_mm > self.apart_mm)
        return _described(hard[hit[taken]], first_hits, rows[decay[taken]])


def with_prompts_by_id(photons: Hits, prompts: Hits, longest_ps: float) -> Hits:
    """Each photon gets the earliest prompt hit with its label `nucleus`."""
    prompts = prompts[prompts.time_ps != NO_TIME]
    prompts = prompts[np.lexsort((prompts.time_ps, prompts.labels["nucleus"]))]
    rows = np.flatnonzero(np.isin(photons.labels["nucleus"], prompts.labels["nucleus"]) & (photons.time_ps != NO_TIME))
    own = prompts[prompts.labels["nucleus"].searchsorted(photons.labels["nucleus"][rows])]
    is_near = np.abs(photons.time_ps[rows] - own.time_ps) < longest_ps
    return with_columns(photons, **_described(own[is_near], photons, rows[is_near]))
