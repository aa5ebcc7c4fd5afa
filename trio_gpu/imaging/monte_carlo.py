"""Simulate decays from an image, and select them as the data were."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from ..backends.world import world_of
from ..checks.spectrum import partner_spectrum
from ..coincidences.pieces import Piece
from ..coincidences.sorter import Sorter
from ..coincidences.triples import triples_by_id
from ..fit.prompts import least_prompt_kev
from ..fit.solver import Fit
from ..physics.body import AIR, MATTER_PER_CM, Body
from ..simulation.detection import Decays, Detection
from ..simulation.nuclei import NO_POSITRON, Nuclei, drawn_branches
from ..simulation.truth import averaged
from ..values.account import Account
from ..values.events import TRUTH, Kind
from ..values.grid import Grid
from ..values.hits import Hits, with_columns
from ..values.isotopes import Isotope
from ..values.selection import Selection
from ..values.vertices import Status
from .lattice import rebinned
from .lifetimes import drawn_lifetimes_ps, lifetime_shares
from .listmode import Gaussians, Term, join_terms, pair_gaussians, terms_of
from .options import ImageOptions, in_steps
from .samples import NAMES, Acquired, live_fractions

CHUNK = 32_768  # decays from one random stream


def _into_matter(places: np.ndarray, body: Body, blur_mm: float, rng: np.random.Generator) -> None:
    """Positrons annihilate in matter, so decays that an image's blur has put just outside the body go back into it."""
    astray = np.flatnonzero(body.per_cm(*places) <= MATTER_PER_CM)
    for sigma_mm in np.linspace(0.3, 1, 8, dtype=np.float32) * np.float32(blur_mm):
        tried = places[:, astray] + sigma_mm * rng.standard_normal((3, len(astray)), np.float32)
        inside = body.per_cm(*tried) > MATTER_PER_CM
        places[:, astray[inside]], astray = tried[:, inside], astray[~inside]


class Activity:
    """(z, y, x) volumes of decays, which add up. With a `body`, the decays keep within its edge."""

    def __init__(self, parts: Sequence[tuple[np.ndarray, Grid]], body: Body = AIR) -> None:
        self.parts, self.body = parts, body
        self._cumulative = np.cumsum(np.concatenate([volume.ravel() for volume, _ in parts]), dtype=float)
        self.total = float(self._cumulative[-1])

    def on(self, grid: Grid) -> np.ndarray:
        return np.sum([rebinned(volume, own, grid) for volume, own in self.parts], axis=0)

    def places(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """(3, n). The draws are sorted, which makes the search quick."""
        rising = np.cumsum(rng.standard_exponential(n + 1))  # over their sum, these are sorted uniform draws
        voxel, found = self._cumulative.searchsorted(rising[:-1] * (self.total / rising[-1])), []
        for _, grid in self.parts:
            mine, voxel = voxel[voxel < grid.voxels], voxel[voxel >= grid.voxels] - grid.voxels
            line, x = np.divmod(mine.astype(np.uint32), np.uint32(grid.shape[0]))
            z, y = np.divmod(line, np.uint32(grid.shape[1]))
            index = np.array([x, y, z], np.float32)
            index += rng.random(index.shape, np.float32) - 0.5
            found.append(index * grid.voxel_mm + grid.first_mm[:, None].astype(np.float32))
        places = np.concatenate(found, axis=1)
        if not self.body.is_air:
            _into_matter(places, self.body, max(self.parts[0][1].voxel_mm, 3), rng)
        return places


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

    def _pairs(self, hits: Hits) -> list[Term]:
        rows, pairs = self._sorter.prompt_pairs(hits, 0)
        origin = np.column_stack([hits.labels[name][rows[:, 0]] for name in TRUTH])
        clean = hits.labels["true_clean"][rows].all(axis=1)
        return [Term(pair_gaussians(pairs, self.acquired.scanner), np.ones(len(rows), np.float32), origin, clean)]

    def _triples(self, hits: Hits) -> list[Term]:
        if self.acquired.windowed and len(hits):
            found = self._sorter.sort(Piece(hits, slice(0, len(hits))))
            fitted = [(found.events, found.vertices)]
        else:
            if (isotope := self.acquired.isotope) and isotope.prompt_kev:
                hits = hits[hits.energy_kev <= least_prompt_kev(isotope, self.acquired.scanner)]
            by_decay = with_columns(hits, decay=hits.labels["true_decay"])
            fitted = [(events, self._fit(*events.arrays)) for events in triples_by_id([by_decay], Account())]
        return [
            Term(
                Gaussians(vertices.position_mm, terms_of(vertices.covariance_mm2), vertices.chi2),
                np.ones(len(vertices), np.float32),
                np.column_stack([events.labels[name] for name in TRUTH]),
                events.labels["true_kind"] == Kind.TRUE,
            )[vertices.status == Status.OK]
            for events, vertices in fitted
        ]

    def _with_nuclei(
        self, photons: int, activity: Activity, isotope: Isotope, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, Nuclei | None]:
        """CHUNK annihilations, and the decays with no positron that come with so many: places, kinds and nuclei."""
        # A lone photon makes no coincidence, and the delayed windows hold what it does by chance.
        cascades = [branch for branch in isotope.branches if not branch.end_kev and len(branch.prompts_kev) > 1]
        captures = round(CHUNK * sum(branch.share for branch in cascades) / isotope.branching)
        prompts_kev = [drawn_branches(isotope.with_positron, CHUNK, rng)[1]]
        prompts_kev += [drawn_branches(cascades, captures, rng)[1]] if captures else []
        kind = np.repeat(np.array([photons, NO_POSITRON], "u1"), [CHUNK, captures])
        places = np.hstack([activity.places(rng, CHUNK), activity.places(rng, captures)])
        lifetime_ps = np.minimum(drawn_lifetimes_ps(self._lifetime_shares, kind, rng), self._sorter.spacing_ps / 2)
        return places, kind, Nuclei(places, np.concatenate(prompts_kev), lifetime_ps.astype("f4"))

    def _singles(self, activity: Activity, photons: int, rng: np.random.Generator, fewest: int = 1) -> Hits:
        if (isotope := self.acquired.isotope) and isotope.prompt_kev:
            places, kind, nuclei = self._with_nuclei(photons, activity, isotope, rng)
        else:
            places, kind, nuclei = activity.places(rng, CHUNK), np.full(CHUNK, photons, "u1"), None
        clock = np.arange(len(kind)) * min(self._sorter.spacing_ps, 10**12 // len(kind))
        return self._detection.singles(Decays(clock, places, kind, nuclei), rng, fewest=fewest)

    def hits_mm(self, activity: Activity, chunks: int) -> np.ndarray:
        """(xyz, n): where the singles are recorded, from so many chunks of two-photon decays."""

        def chunk(number: int) -> np.ndarray:
            return self._singles(activity, 2, np.random.default_rng(number)).position_mm.T

        return np.concatenate(list(in_steps(chunk, range(chunks), self.options, "simulating the gaps")), axis=1)

    def spectrum(self, activity: Activity, photons: int, chunks: int) -> np.ndarray:
        """The partners' energies, from so many chunks of decays."""

        def chunk(number: int) -> np.ndarray:
            hits = self._singles(activity, photons, np.random.default_rng([photons, number]))
            return partner_spectrum(hits, self.acquired.scanner)[0]

        return np.sum(list(in_steps(chunk, range(chunks), self.options, "simulating the spectrum")), axis=0)

    def events(self, activity: Activity, photons: int, taken_as: int, decays: float, seed: int) -> Term:
        """Of `taken_as` hits, from about so many decays into `photons`. Their weights are for the whole activity."""

        def chunk(number: int) -> list[Term]:
            rng = np.random.default_rng([seed, photons, taken_as, number])
            hits = self._singles(activity, photons, rng, fewest=taken_as)
            return self._pairs(hits) if taken_as == 2 else self._triples(hits)

        chunks = max(math.ceil(decays / CHUNK), 1)
        parts = in_steps(chunk, range(chunks), self.options, f"simulating {NAMES[taken_as]}")
        return join_terms(chain.from_iterable(parts)).scaled(activity.total / (chunks * CHUNK))
