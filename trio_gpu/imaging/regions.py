"""The ratio in each labelled region: the triples' likelihood, with a ratio of its own in every cell of the body."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..values.pairs import PAIRS_PER_TRIPLE
from ..values.threads import slices
from ..values.volume import Volume
from .activity import Activity
from .cells import Cells
from .lattice import resampled, sampled, spanning, voxel_of
from .listmode import Gaussians, Term, measured
from .model import Model
from .options import in_steps

_EVENTS_IN_A_CUBE, _MOST_CUBES = 200, 400
_LATTICE_VOXELS, _PLACES = 1_000_000, 300_000
_POINTS = {2: 24, 3: 32}  # by photons: a pair is a line, and a triple a disc
_FEWEST_PAIRS = 300_000  # of those at hand; beyond that, only as many are used as the triples call for
# Standard deviations, over the starting value, that keep a label or a shell with hardly any counts from running away.
_LABEL_FREEDOM, _SHELL_FREEDOM = 10.0, 2.0


@cache
def _gaussian_points(count: int) -> np.ndarray:
    """(3, count), which stand for a unit Gaussian."""
    evenly = (0.5 + np.outer(1.2207441 ** -np.arange(1, 4), np.arange(1, count // 2 + 1))) % 1  # Roberts' sequence
    half = scipy.special.ndtri(evenly)
    points = np.hstack([half, -half])
    return np.linalg.solve(np.linalg.cholesky(points @ points.T / count), points).astype(np.float32)


class _Sums(NamedTuple):
    """Over a term's events, of w: each event's chance, by the reference, to have come clean from each cell."""

    score: np.ndarray  # weight x w
    variance: np.ndarray  # weight^2 x w w
    response: np.ndarray  # weight x w, with a column for the cell that the event truly came from


@dataclass(frozen=True)
class _Scorer:
    model: Model
    cells: Cells
    density: np.ndarray  # the reference's decays per mm3 in each voxel, and a zero

    @cached_property
    def least_density(self) -> float:
        return 1e-6 * float(self.density.max())

    def _chances(self, events: Gaussians) -> Any:
        """(event, cell), sparse."""
        covariance, count = events.covariance_mm2.astype(float), _POINTS[self.model.sample.photons]
        covariance += np.eye(3) * (0.01 + 1e-5 * np.trace(covariance, axis1=1, axis2=2))[:, None, None]
        offsets = np.linalg.cholesky(covariance).astype(np.float32).transpose(1, 0, 2) @ _gaussian_points(count)
        points = self.model.with_survival(events).position_mm.T[..., None].astype(np.float32) + offsets
        voxel = voxel_of(points.reshape(3, -1).T, self.cells.grid)
        density = self.density[voxel].reshape(-1, count) / count
        expected = density.sum(axis=1) + self.model.level_at(events) + self.least_density
        rows = (density / expected[:, None]).ravel(), self.cells.of_voxel[voxel], np.arange(len(events) + 1) * count
        chances = scipy.sparse.csr_array(rows, (len(events), self.cells.count))
        chances.eliminate_zeros()
        chances.sum_duplicates()
        return chances

    def _of_part(self, term: Term) -> list[Any]:
        weighted = self._chances(term.events) * term.weight[:, None].astype(float)
        rows = np.ones(len(term.events)), self.cells.at(term.origin_mm), np.arange(len(term.events) + 1)
        origins = scipy.sparse.csr_array(rows, weighted.shape)
        return [weighted.sum(axis=0), (weighted.T @ weighted).toarray(), (weighted.T @ origins).toarray()]

    def sums(self, term: Term) -> _Sums:
        term, count = term.within(self.cells.grid), self.cells.count
        sums, parts = _Sums(np.zeros(count), *np.zeros((2, count, count))), slices(len(term.events), 1 << 13)
        options = self.model.monte_carlo.options
        for part in in_steps(lambda rows: self._of_part(term[rows]), parts, len(parts), options, "the regions"):
            for total, more in zip(sums, part, strict=True):
                total += more
        return sums


def _solver(response: np.ndarray, noise: np.ndarray, cells: Cells, spread: float) -> np.ndarray:
    """The matrix from the cells' excess scores to their most probable changes. Cells differ by about `spread`."""
    prior = _LABEL_FREEDOM**2 * (cells.label[:, None] == cells.label)
    prior += _SHELL_FREEDOM**2 * (cells.part[:, None] == cells.part) + spread**2 * np.eye(cells.count)
    return np.linalg.solve(response @ prior @ response.T + noise, response @ prior).T


def _spread(excess: np.ndarray, variance: np.ndarray, response: np.ndarray, solver: np.ndarray) -> float:
    """How much the cells of a label differ beyond chance, by DerSimonian and Laird's moments."""
    unexplained, seen = np.eye(len(excess)) - response @ solver, np.diag(variance) > 3
    scale = unexplained[seen] / np.sqrt(np.diag(variance)[seen, None])
    noise = scale @ variance @ scale.T
    beyond_chance = ((scale @ excess) ** 2).sum() - np.trace(noise) - 2 * math.sqrt(2 * (noise**2).sum())
    return math.sqrt(max(beyond_chance, 0) / max(((scale @ response) ** 2).sum(), 1e-20))


def _fitted_factors(scorer: _Scorer, simulated: Term, most: float) -> tuple[np.ndarray, np.ndarray]:
    """The factor on each cell's simulated decays that the data ask for, and its covariance."""
    model, cells = scorer.model, scorer.cells
    terms = measured(model.sample.events), simulated, *model.others.values()
    strides = [max(int(len(term.events) / most), 1) for term in terms]
    thinned = (term.thinned(1 / stride, "regions") for term, stride in zip(terms, strides, strict=True))
    data, genuine, *others = map(scorer.sums, thinned)
    excess = data.score - genuine.score - sum(each.score for each in others)
    variance = data.variance + genuine.variance + sum(each.variance for each in others)
    # Weights from the data's own variance would favour the cells that are low by chance.
    noise = genuine.variance * (variance.sum() / genuine.variance.sum()) + strides[0] ** 2 * np.eye(cells.count)
    spread = _spread(excess, variance, genuine.response, _solver(genuine.response, noise, cells, 0))
    solver = _solver(genuine.response, noise, cells, spread)
    return 1 + solver @ excess, solver @ variance @ solver.T


class RegionFit(NamedTuple):
    """A value for each named label."""

    ratio: np.ndarray
    covariance: np.ndarray
    clean_triples: np.ndarray  # that a ratio of one would give
    gradient: np.ndarray  # (label, 3): how the log of the ratio changes for each mm that the mu-map moves


def region_ratios(
    triples: Model, pairs: Model, two_photon: Activity, reference: np.ndarray, labels: Volume | None, named: np.ndarray
) -> RegionFit:
    """Each label's three-photon decays over its two-photon ones. Both are fitted alike, so that blur cancels.

    `reference` is the ratio, on the models' grid, from which the triples were simulated.
    """
    coarse, genuine = triples.grid, triples.genuine
    grid = spanning(coarse.bounds_mm, two_photon.parts[0][1].voxel_mm / 2, min(_LATTICE_VOXELS, 8 * coarse.voxels))
    image = two_photon.on(grid)
    decays, for_triples = pairs.steadied(image, grid, pairs), pairs.steadied(image, grid, triples)
    cells = Cells(labels, named, decays, grid, np.clip(triples.genuine_count / _EVENTS_IN_A_CUBE, 1, _MOST_CUBES))
    places = two_photon.places(min(_PLACES, 30 * len(pairs.sample.events))).T
    cell = cells.at(places)
    in_label = cells.label == np.arange(len(named))[:, None]

    def means(volume: np.ndarray, group: np.ndarray) -> np.ndarray:
        """Over the decays of each group of cells."""
        sums = np.bincount(group[cell], sampled(volume, coarse, places), group.max() + 1)
        counts = np.bincount(group[cell], minlength=len(sums))
        return np.where(counts > 0, sums / np.maximum(counts, 1), volume.mean())

    # Within a label or a shell, the fit starts from an even ratio.
    start, origin = means(reference, cells.part)[cells.part], cells.at(genuine.origin_mm)
    simulated = genuine.scaled(start[origin] / sampled(reference, coarse, genuine.origin_mm))
    density = np.append(decays, np.float32(0)) / np.float32(grid.voxel_mm**3)
    three_photon = np.append(for_triples * resampled(reference, coarse, grid), np.float32(0))
    three_photon /= np.float32(grid.voxel_mm**3)
    above, of_above = _fitted_factors(_Scorer(triples, cells, three_photon), simulated, math.inf)
    most_pairs = max(PAIRS_PER_TRIPLE * len(triples.sample.events), _FEWEST_PAIRS)
    below, of_below = _fitted_factors(_Scorer(pairs, cells, density), pairs.genuine, most_pairs)

    weights = in_label * np.bincount(cell, minlength=cells.count)
    per_decay = weights / np.maximum(weights @ below, 1e-20)[:, None]
    ratio = per_decay @ (start * above)
    by_above, by_below = per_decay * start, per_decay * ratio[:, None]
    covariance = by_above @ of_above @ by_above.T + by_below @ of_below @ by_below.T
    clean = in_label @ (np.bincount(origin, simulated.weight * genuine.clean, cells.count) / start)
    gradient = np.column_stack([means(along, cells.label) for along in triples.slope - pairs.slope])
    return RegionFit(ratio, covariance, clean * (per_decay.sum(axis=1) > 0), gradient[:-1])
