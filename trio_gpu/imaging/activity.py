"""An image of decays, and the decays that the Monte Carlo draws from it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..physics.body import AIR, MATTER_PER_CM, Body
from ..values.grid import Grid
from ..values.streams import Streams, streams_for
from ..values.threads import slices
from .lattice import rebinned

# The transport tells the decays of one sweep apart by 32 random bits. With so many, under 0.4% share theirs.
_SWEEP_DECAYS = 1 << 24


class Batch(NamedTuple):
    """Some of the decays of one sweep over the voxels."""

    sweep: Streams  # one stream
    ends: np.ndarray  # for each voxel: how many of the sweep's decays lie in it or in an earlier one
    numbers: slice  # of this batch's decays, within the sweep


def _move_into_matter(places_mm: np.ndarray, streams: Streams, body: Body, blur_mm: float) -> None:
    """Positrons annihilate in matter, so decays that an image's blur has put just outside the body go back into it."""
    astray = np.flatnonzero(body.per_cm(*places_mm) <= MATTER_PER_CM)
    for attempt, sigma_mm in enumerate(np.linspace(0.3, 1, 8, dtype=np.float32) * np.float32(blur_mm)):
        tried_mm = places_mm[:, astray] + sigma_mm * streams[astray].normals(f"into matter {attempt}", 3)
        is_inside = body.per_cm(*tried_mm) > MATTER_PER_CM
        places_mm[:, astray[is_inside]] = tried_mm[:, is_inside]
        astray = astray[~is_inside]


@dataclass(frozen=True, eq=False)
class Activity:
    """Where the decays are, as the sum of (z, y, x) volumes of decays per voxel, each on its own grid.

    With a `body`, the decays that are drawn keep within its edge.

    A drawn decay is known by its voxel and its rank in that voxel, and all its random numbers are keyed by those. An
    image that differs by one part in a thousand therefore gives the same decays, but for one in a thousand.
    """

    parts: Sequence[tuple[np.ndarray, Grid]]
    body: Body = AIR

    @cached_property
    def total(self) -> float:
        return sum(float(volume.sum(dtype=float)) for volume, _ in self.parts)

    def on(self, grid: Grid) -> np.ndarray:
        """Return the decays in each voxel of another grid, as (z, y, x)."""
        return np.sum([rebinned(volume, own, grid) for volume, own in self.parts], axis=0)

    def batches(self, decays: float, streams: Streams, size: int) -> Iterator[Batch]:
        """Share out so many decays, on average, among the voxels. Yield them in batches of at most `size`."""
        shares = np.concatenate([volume.ravel() for volume, _ in self.parts], dtype=float) / self.total
        for number in range(math.ceil(decays / _SWEEP_DECAYS)):
            sweep = streams.split(number)
            expected = shares * min(_SWEEP_DECAYS, decays - number * _SWEEP_DECAYS)
            # Rounding up or down by chance keeps each voxel's mean.
            counts = (expected + sweep.split(np.arange(len(shares))).uniform("rounding")).astype(np.int32)
            ends = np.cumsum(counts, dtype=np.int32)
            yield from (Batch(sweep, ends, numbers) for numbers in slices(int(ends[-1]), size))

    def decays_of(self, batch: Batch) -> tuple[np.ndarray, Streams]:
        """Return the places of the batch's decays, as (3, n) float32 in mm, and their random streams."""
        numbers = np.arange(batch.numbers.start, batch.numbers.stop)
        first, last = batch.ends.searchsorted(numbers[[0, -1]], "right")
        starts = np.append(batch.ends[first - 1] if first else 0, batch.ends[first:last])
        counts = np.diff(starts.clip(min=batch.numbers.start), append=batch.numbers.stop)
        voxel = np.repeat(np.arange(first, last + 1), counts)
        rank = numbers - starts.take(voxel - first)
        streams = batch.sweep.split(rank << 32 | voxel, "decay")

        places_mm = self._places_in(voxel, streams.uniforms("place", 3) - np.float32(0.5))
        if not self.body.is_air:
            _move_into_matter(places_mm, streams, self.body, max(self.parts[0][1].voxel_mm, 3))
        return places_mm, streams

    def _places_in(self, voxel: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return (3, n) places in mm. `voxel` rises, and counts on through the parts. `offsets` are in voxels."""
        places_mm, first = np.empty_like(offsets), 0
        for _, grid in self.parts:
            mine = slice(*voxel.searchsorted([first, first + grid.voxels]))
            line, x = np.divmod((voxel[mine] - first).astype(np.uint32), np.uint32(grid.shape[0]))
            z, y = np.divmod(line, np.uint32(grid.shape[1]))
            index = np.array([x, y, z], np.float32) + offsets[:, mine]
            places_mm[:, mine] = index * grid.voxel_mm + grid.first_mm[:, None].astype(np.float32)
            first += grid.voxels
        return places_mm

    def places(self, decays: float) -> np.ndarray:
        """Return the places of about so many decays, as (3, n) in mm."""
        batches = self.batches(decays, streams_for("places"), _SWEEP_DECAYS)
        return np.concatenate([self.decays_of(batch)[0] for batch in batches], axis=1)
