"""Simulate decays from an image, and select them as the data were."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..backends.world import world_of
from ..coincidences.pieces import Piece
from ..coincidences.sorter import Sorter
from ..coincidences.triples import triples_by_id
from ..fit.solver import Fit
from ..physics.body import Body
from ..simulation.detection import Decays, Detection
from ..values.account import Account
from ..values.events import TRUTH, Kind
from ..values.grid import Grid
from ..values.hits import Hits, with_columns
from ..values.pairs import SideData
from ..values.selection import Selection
from ..values.threads import core_count, map_in_order
from ..values.vertices import Status
from .listmode import Acquired, pair_positions

_CHUNK = 16_384  # decays from one random stream
_MOST_DECAYS = 50_000_000
Activity = Sequence[tuple[np.ndarray, Grid]]  # (z, y, x) volumes of decays, which add up


class Recorded(NamedTuple):
    """The events that some simulated decays gave."""

    decays: int
    true_mm: np.ndarray  # (N, 3)
    position_mm: np.ndarray  # (N, 3), as reconstructed
    clean: np.ndarray  # every photon came unscattered and whole


def _joined(parts: Sequence[Recorded]) -> Recorded:
    decays, *columns = zip(*parts, strict=True)
    return Recorded(sum(decays), *map(np.concatenate, columns))


class Sampler:
    def __init__(self, activity: Activity) -> None:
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
        return np.concatenate(parts, axis=1)


@dataclass
class Replica:
    acquired: Acquired
    body: Body
    threshold_kev: float
    backend: str
    threads: int | None

    def __post_init__(self) -> None:
        data = self.acquired
        self._detection = Detection(data.scanner, world_of(data.scanner, self.body), self.threshold_kev, self.backend)
        self._fit = Fit(
            data.scanner, "trio", self.backend, 1, min_probability=data.min_probability, selection=data.selection
        )
        self._sorter = Sorter(replace(self._fit, selection=data.selection or Selection()), SideData())

    def _pairs(self, hits: Hits) -> tuple[np.ndarray, ...]:
        rows, pairs = self._sorter.prompt_pairs(hits, 0)
        true = np.column_stack([hits.labels[name][rows[:, 0]] for name in TRUTH])
        return true, pair_positions(pairs), hits.labels["true_clean"][rows].all(axis=1)

    def _triples(self, hits: Hits) -> tuple[np.ndarray, ...]:
        if self.acquired.windowed and len(hits):
            found = self._sorter.sort(Piece(hits, slice(0, len(hits))))
            events, vertices = found.events, found.vertices
        else:
            by_decay = with_columns(hits, decay=hits.labels["true_decay"])  # they are far apart, so time groups them
            formed = list(triples_by_id([by_decay], Account()))
            if not formed:
                return np.empty((0, 3)), np.empty((0, 3)), np.empty(0, bool)
            (events,) = formed
            vertices = self._fit(*events.arrays)
        good = vertices.status == Status.OK
        true = np.column_stack([events.labels[name][good] for name in TRUTH])
        return true, vertices.position_mm[good], events.labels["true_kind"][good] == Kind.TRUE

    def record(self, sampler: Sampler, photons: int, taken_as: int, events: int, seed: int) -> Recorded:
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
        chunks = min(math.ceil(events / per_chunk), _MOST_DECAYS // _CHUNK)
        return _joined([*parts, *map_in_order(chunk, range(4, chunks), threads)])
