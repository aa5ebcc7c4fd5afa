"""List-mode MLEM with ordered subsets, a background and a prior. Volumes are (z, y, x)."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from .. import backends
from ..backends.projection import Estimate
from ..values.grid import Grid
from ..values.rows import ranks_in_runs
from ..values.streams import streams_for
from ..values.threads import slices
from .listmode import Gaussians

_FLOOR = 1e-10  # of the mean: no voxel reaches zero, from which none could come back
_START_FLOOR = 1e-2
_CELL_VOXELS = 8
_FEWEST_IN_DRAFT = 25_000  # events of one update
_FOOTPRINT_SUM = 0.9684 * (2 * math.pi) ** 1.5  # over its three sigmas; the cut takes the rest


def footprints(
    position_mm: np.ndarray, covariance: np.ndarray, grid: Grid, background: np.ndarray | float = 0
) -> np.ndarray:
    """The (10, N) rows of kernels/projector.h. `covariance` is (N, 6): xx, xy, xz, yy, yz, zz.

    `background` is the level of an even image that would give as many such events as scatter and accidentals do.
    """
    xx, xy, xz, yy, yz, zz = covariance.T.astype(float) / grid.voxel_mm**2
    xx, yy, zz = xx + 1 / 12, yy + 1 / 12, zz + 1 / 12  # a voxel's own variance
    # Given z, and then given y. The bounds hold exactly; they guard against rounding.
    xx, xy, yy = xx - xz * xz / zz, xy - xz * yz / zz, np.maximum(yy - yz * yz / zz, 1 / 12)
    x_per_y, y_per_z = xy / yy, yz / zz
    sigmas = np.sqrt([np.maximum(xx - xy * x_per_y, 1 / 12), yy, zz])
    slopes = x_per_y, xz / zz - x_per_y * y_per_z, y_per_z
    level = background * _FOOTPRINT_SUM * np.minimum(sigmas.prod(axis=0), 1e12)
    return np.array([*grid.in_voxels(position_mm).T, *sigmas, *slopes, level], np.float32)


class EventModel(Protocol):
    def level_at(self, events: Gaussians) -> np.ndarray:
        """Each event's background, in decays per mm3."""

    def with_survival(self, events: Gaussians) -> Gaussians:
        """Each Gaussian, times the survival across it."""


def rows_of(events: Gaussians, grid: Grid, model: EventModel | None = None) -> np.ndarray:
    """Of the events within the grid."""
    rows = []
    for part in slices(len(events), 1 << 16):
        mine = events[part][grid.holds(events.position_mm[part])]
        level = model.level_at(mine) * grid.voxel_mm**3 if model else 0
        mine = model.with_survival(mine) if model else mine
        rows.append(footprints(mine.position_mm, mine.terms_mm2, grid, level))
    return np.concatenate([np.empty((10, 0), np.float32), *rows], axis=1)


def reciprocal(expectations: np.ndarray) -> np.ndarray:
    """Zero for an event of which nothing is expected."""
    return (expectations > 1e-30) / np.maximum(expectations, np.float32(1e-30))


def _cells(rows: np.ndarray) -> np.ndarray:
    """Return (xyz, N) int16: the cube of _CELL_VOXELS in which each of the rows' events lies."""
    return np.floor(rows[:3] / _CELL_VOXELS).astype(np.int16)


def _dealt(cells: np.ndarray, hands: int, purpose: str) -> np.ndarray:
    """Return which of so many hands each event goes to. The events are sorted by their (xyz, N) cells.

    They are dealt out in turn, so that each hand covers the whole image evenly. The deal starts anew in each cell, at
    a random hand. So one event more or less, as rounding may give, changes no other cell's.
    """
    x, y, z = cells.astype(np.int64)
    cell = (z << 32) + (y << 16) + x
    rank = ranks_in_runs(cell)
    starts = np.flatnonzero(rank == 0)
    first_hand = streams_for(purpose, cell[starts]).words() % hands
    return (rank + np.repeat(first_hand, np.diff(starts, append=len(rank)))) % hands


def in_subsets(rows: np.ndarray, subsets: int) -> list[np.ndarray]:
    """Return each subset's (10, n) rows. They are sorted by place, for the cache's sake."""
    cells = _cells(rows)
    order = np.lexsort(cells)
    if subsets == 1:
        return [rows.take(order, axis=1)]
    subset = _dealt(cells.take(order, axis=1), subsets, "subset")
    return [rows.take(order[subset == k], axis=1) for k in range(subsets)]


@dataclass(frozen=True)
class Likelihood:
    """The sum over events of log(forward + background), less sensitivity x image. Each row has its background."""

    subsets: list[np.ndarray]
    sensitivity: np.ndarray
    start: np.ndarray | None = None  # a first guess, in place of an even image
    drafts: int = 0  # so many first iterations may each take another share of every subset

    @property
    def _shares(self) -> int:
        mean_events = sum(rows.shape[1] for rows in self.subsets) // len(self.subsets)
        return min(self.drafts, mean_events // _FEWEST_IN_DRAFT)

    @cached_property
    def _share_of_events(self) -> list[np.ndarray]:
        return [_dealt(_cells(rows), self._shares, f"draft {k}").astype("i4") for k, rows in enumerate(self.subsets)]

    def drafted(self, number: int) -> list[np.ndarray] | None:
        """Return the subsets of that iteration, if they are not the whole ones."""
        if number > self.drafts or self._shares < 2:
            return None
        return [
            rows.compress(share == number % self._shares, axis=1)
            for rows, share in zip(self.subsets, self._share_of_events, strict=True)
        ]


class Iteration(NamedTuple):
    number: int
    estimate: Estimate
    log_likelihood: float  # of the image before it; exact with one subset
    unseen: int  # events that touch no sensitive voxel
    backend: str


def _iterations(
    likelihood: Likelihood, strength: float, backend: backends.Backend, threads: int | None
) -> Iterator[Iteration]:
    events = sum(rows.shape[1] for rows in likelihood.subsets)
    mean = np.float32(events / likelihood.sensitivity.sum(dtype=float))
    start = mean if likelihood.start is None else np.maximum(likelihood.start, _START_FLOOR * mean)
    start = start * (likelihood.sensitivity > 0)
    estimate = backend.estimate(start, likelihood.sensitivity, threads)
    whole = list(map(estimate.projector, likelihood.subsets))
    expected = float(events if likelihood.start is None else (start * likelihood.sensitivity).sum(dtype=float))
    for number in itertools.count(1):
        subsets = list(map(estimate.projector, drafts)) if (drafts := likelihood.drafted(number)) else whole
        tallies = [estimate.step(subset, events / subset.events, float(mean) * _FLOOR, strength) for subset in subsets]
        scale = events / sum(subset.events for subset in subsets)
        log_likelihood = scale * sum(tally.log_expectations for tally in tallies) - expected
        yield Iteration(number, estimate, log_likelihood, sum(tally.unseen for tally in tallies), backend.name)
        expected = tallies[-1].expected


def maximise(
    likelihood: Likelihood,
    iterations: int,
    strength: float,
    backend: str,
    threads: int | None,
    after_each: Callable[[Iteration], None] = lambda _: None,
) -> np.ndarray:
    """The image after the last iteration. If a GPU fails the CPU starts anew, and no iteration is reported twice."""
    reported = 0

    def work(on: backends.Backend) -> np.ndarray:
        nonlocal reported
        for done in itertools.islice(_iterations(likelihood, strength, on, threads), iterations):
            if done.number > reported:
                after_each(done)
                reported = done.number
        return done.estimate.image()

    return backends.run(backend, work)
