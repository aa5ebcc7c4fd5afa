"""Simulate decays from an image, and select them as the data were."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..backends.world import world_of
from ..coincidences.pieces import Piece
from ..coincidences.sorter import Sorter
from ..coincidences.triples import triples_by_id
from ..fit.solver import Fit
from ..physics.body import AIR, MATTER_PER_CM, Body
from ..simulation.detection import Decays, Detection
from ..values.account import Account
from ..values.events import TRUTH, Kind
from ..values.grid import Grid
from ..values.hits import Hits, with_columns
from ..values.pairs import SideData
from ..values.selection import Selection
from ..values.threads import core_count, map_in_order
from ..values.vertices import Status
from .listmode import Acquired, pair_positions, terms_of

_CHUNK = 16_384  # decays from one random stream
_MOST_DECAYS, _PILOT_DECAYS = 50_000_000, 1_500_000
Activity = Sequence[tuple[np.ndarray, Grid]]  # (z, y, x) volumes of decays, which add up


class Recorded(NamedTuple):
    """The events that some simulated decays gave."""

    decays: int
    true_mm: np.ndarray  # (N, 3)
    position_mm: np.ndarray  # (N, 3), as reconstructed
    clean: np.ndarray  # every photon came unscattered and whole
    terms_mm2: np.ndarray  # (N, 6), of a triple's covariance; empty for pairs


def _joined(parts: Sequence[Recorded]) -> Recorded:
    decays, *columns = zip(*parts, strict=True)
    return Recorded(sum(decays), *map(np.concatenate, columns))


def _into_matter(places: np.ndarray, body: Body, blur_mm: float, rng: np.random.Generator) -> None:
    """Decays that an image's blur has put just outside the body go back into it. Those further out stay."""
    astray = np.flatnonzero(body.per_cm(*places) <= MATTER_PER_CM)
    for sigma_mm in np.linspace(0.3, 1, 12) * blur_mm:
        tried = places[:, astray] + rng.normal(0, sigma_mm, (3, len(astray)))
        inside = body.per_cm(*tried) > MATTER_PER_CM
        places[:, astray[inside]], astray = tried[:, inside], astray[~inside]


class Sampler:
    """Triples leave the air beside a body far more often than its inside, so with a `body` its edge is kept sharp."""

    def __init__(self, activity: Activity, body: Body = AIR) -> None:
        self._body = body
        self._grids = [grid for _, grid in activity]
        self._cumulative = np.cumsum(np.concatenate([volume.ravel() for volume, _ in activity]), dtype=float)
        self.total = float(self._cumulative[-1])

    def places(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """(3, n). The draws are sorted, which makes the search quick."""
        voxel, parts = self._cumulative.searchsorted(np.sort(rng.random(n)) * self.total), []
        for grid in self._grids:
            mine, voxel = voxel[voxel < grid.voxels], voxel[voxel >= grid.voxels] - grid.voxels
            index = np.array(np.unravel_index(mine, grid.shape[::-1])[::-1], np.float32)
            index += rng.random(index.shape, np.float32) - 0.5
            parts.append(index * grid.voxel_mm + grid.first_mm[:, None].astype(np.float32))
        places = np.concatenate(parts, axis=1)
        if not self._body.is_air:
            _into_matter(places, self._body, max(self._grids[0].voxel_mm, 3), rng)
        return places


@dataclass
class Replica:
    acquired: Acquired
    body: Body
    threshold_kev: float
    backend: str
    threads: int | None

    def __post_init__(self) -> None:
        data = self.acquired
        world = world_of(data.scanner, self.body)
        self._detection = Detection(data.scanner, world, self.threshold_kev, self.backend, calibrated=True)
        cuts: dict[str, Any] = {"min_probability": data.min_probability, "selection": data.selection}
        self._fit = Fit(data.scanner, "trio", self.backend, 1, **cuts, block_readout=data.block_readout)
        self._sorter = Sorter(replace(self._fit, selection=data.selection or Selection()), SideData())

    def _pairs(self, hits: Hits) -> tuple[np.ndarray, ...]:
        rows, pairs = self._sorter.prompt_pairs(hits, 0)
        true = np.column_stack([hits.labels[name][rows[:, 0]] for name in TRUTH])
        return true, pair_positions(pairs), hits.labels["true_clean"][rows].all(axis=1), np.empty((0, 6), "f4")

    def _triples(self, hits: Hits) -> tuple[np.ndarray, ...]:
        if self.acquired.windowed and len(hits):
            found = self._sorter.sort(Piece(hits, slice(0, len(hits))))
            events, vertices = found.events, found.vertices
        else:
            by_decay = with_columns(hits, decay=hits.labels["true_decay"])  # they are far apart, so time groups them
            formed = list(triples_by_id([by_decay], Account()))
            if not formed:
                return np.empty((0, 3)), np.empty((0, 3)), np.empty(0, bool), np.empty((0, 6))
            (events,) = formed
            vertices = self._fit(*events.arrays)
        good = vertices.status == Status.OK
        true = np.column_stack([events.labels[name][good] for name in TRUTH])
        clean = events.labels["true_kind"][good] == Kind.TRUE
        return true, vertices.position_mm[good], clean, terms_of(vertices.covariance_mm2[good])

    def two_photon_share(self, sampler: Sampler) -> float:
        """Of the sampler's two-photon decays, roughly those that pass for a good triple."""
        found = self.record(sampler, 2, 3, 200, 0, _PILOT_DECAYS)
        return len(found.clean) / found.decays

    def record(
        self, sampler: Sampler, photons: int, taken_as: int, events: int, seed: int, most_decays: int = _MOST_DECAYS
    ) -> Recorded:
        """Decays into `photons` until they have given about so many events of `taken_as` hits."""

        def chunk(number: int) -> Recorded:
            rng = np.random.default_rng([seed, photons, number])
            clock = np.arange(_CHUNK) * min(self._sorter.spacing_ps, 10**12 // _CHUNK)
            hits = self._detection.singles(
                Decays(clock, sampler.places(rng, _CHUNK), np.full(_CHUNK, photons, "u1")), rng
            )
            return Recorded(_CHUNK, *(self._pairs if taken_as == 2 else self._triples)(hits))

        threads = self.threads or core_count()
        parts = list(map_in_order(chunk, range(4), threads))
        per_chunk = max(sum(len(part.clean) for part in parts), 1) / len(parts)
        chunks = min(math.ceil(events / per_chunk), most_decays // _CHUNK)
        return _joined([*parts, *map_in_order(chunk, range(4, chunks), threads)])
