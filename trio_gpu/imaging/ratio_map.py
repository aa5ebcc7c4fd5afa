"""The ratio in each voxel: Fisher scoring on the triples' likelihood, which is linear in the data."""

import math
from typing import NamedTuple

import numpy as np

from .. import backends
from ..backends.projection import Projector
from ..physics.body import MATTER_PER_CM
from ..values.grid import Grid
from ..values.image import Image
from ..values.progress import checkpoint, progress_bar
from ..values.scanner import FWHM_PER_SIGMA
from . import mlem
from .activity import Activity
from .lattice import in_window, resampled, smoothed, spanning, voxel_of
from .listmode import Term, measured
from .model import Model

_STEPS = (6, 12)  # for a wide window, and for the sharpest
_NOISE_DRAWS = 4
_FOR_CURVATURE = (30_000, 200_000)  # simulated events; between these, as many as the data's
_SMOOTH_SIGMA_MM, _COUNTING_SIGMA_MM = 8.0, 10.6
_MOST_VOXELS = 1_000_000
FEWEST_TRIPLES = 10  # clean ones in a region or around a voxel, for a value to be given


class _Rows(NamedTuple):
    """A term's events on the backend. `weight` is each one's own, over its expectation q."""

    term: Term
    projector: Projector
    weight: np.ndarray

    def score(self, factor: np.ndarray | float = 1) -> np.ndarray:
        return self.projector.back(self.weight * factor)


class _Scoring:
    """For the relative change of the three-photon decays, from those of the reference."""

    def __init__(
        self, model: Model, pairs: Model, reference: np.ndarray, grid: Grid, backend: backends.Backend
    ) -> None:
        self._model, self._steady, self._grid = model, pairs.steadied(reference, grid, model), grid
        self._estimate = backend.estimate(reference, reference, model.monte_carlo.options.threads)
        self.data = self._rows(measured(model.sample.events))
        self.others = [self._rows(term) for term in model.others.values()]
        is_first = model.genuine.events.uniform("half") < 0.5
        self.halves = [self._rows(model.genuine[half].scaled(2)) for half in (is_first, ~is_first)]
        share = np.clip(len(model.sample.events), *_FOR_CURVATURE) / (len(model.genuine.events) / 2)
        self._curvatures = [self._rows(half.term.thinned(share, "curvature")) for half in self.halves]
        self.others_score = sum(rows.score() for rows in self.others)
        self.half_scores = [half.score() for half in self.halves]
        # The curvature's rows sum to the expected score, so with a margin no step overshoots.
        expected = smoothed(np.mean(self.half_scores, axis=0) + self.others_score, grid, _SMOOTH_SIGMA_MM)
        sensitivity = model.sensitivity(grid)
        is_free = (reference > 0) & (sensitivity > 0)  # nothing would bound a step beyond the scanner's ends
        self._step = is_free / (1.2 * np.maximum(expected, sensitivity) + np.float32(1e-20))

    def _rows(self, term: Term) -> _Rows:
        term = term.within(self._grid)
        plane = self._grid.in_voxels(term.events.position_mm)[:, 2].astype(np.int16)
        term = term[np.argsort(plane, kind="stable")]  # the projector is quicker on events that lie together
        rows = mlem.rows_of(term.events, self._grid, self._model)
        projector = self._estimate.projector(rows)
        return _Rows(term, projector, term.weight * mlem.reciprocal(projector.forward(self._steady) + rows[-1]))

    def at_origins(self, change: np.ndarray, rows: _Rows) -> np.ndarray:
        return np.append(change, np.float32(0))[voxel_of(rows.term.origin_mm, self._grid)]

    def solve(self, excess: np.ndarray, half: int, steps: int) -> np.ndarray:
        """The change that explains an excess of the score, by Nesterov's accelerated iteration."""
        rows = self._curvatures[half]
        origin = voxel_of(rows.term.origin_mm, self._grid)
        change = before = self._step * excess
        for number in range(1, steps):
            checkpoint()
            ahead = change + np.float32((number - 1) / (number + 2)) * (change - before)
            explained = rows.score(np.append(ahead, np.float32(0))[origin])
            before, change = change, ahead + self._step * (excess - explained)
        return change


def _signs(rows: _Rows, purpose: str) -> np.ndarray:
    """Return +1 or -1 at random for each event, as float32."""
    return np.copysign(np.float32(1), rows.term.events.uniform(purpose) - 0.5)


def _fitted_decays(
    model: Model, pairs: Model, reference: np.ndarray, grid: Grid, steps: int
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The three-photon decays in each voxel, and several draws of their noise."""
    options = model.monte_carlo.options

    def work(backend: backends.Backend) -> tuple[np.ndarray, list[np.ndarray]]:
        scoring, changes = _Scoring(model, pairs, reference, grid, backend), []
        genuine_score = scoring.data.score() - scoring.others_score
        with progress_bar(options.progress, 2 + _NOISE_DRAWS, " fits", "the map and its errors") as bar:
            # A simulated event must not be in both the excess and the curvature, or its own noise would bias the fit.
            for half in (0, 1):
                changes.append(scoring.solve(genuine_score - scoring.half_scores[half], 1 - half, steps))
                bar.update()
            change = np.mean(changes, axis=0)
            gains = [1 + scoring.at_origins(smoothed(change, grid, _SMOOTH_SIGMA_MM), rows) for rows in scoring.halves]
            noisy = [(rows, gain / 2) for rows, gain in zip(scoring.halves, gains, strict=True)]
            noisy += [(rows, np.float32(1)) for rows in (scoring.data, *scoring.others)]
            noises = []
            for draw in range(_NOISE_DRAWS):  # events with random signs have the noise of their counts, and no mean
                scores = [rows.score(gain * _signs(rows, f"sign {draw} {k}")) for k, (rows, gain) in enumerate(noisy)]
                noise = np.sum(scores, axis=0)
                noises.append(reference * scoring.solve(noise, draw % 2, steps))
                bar.update()
        return reference * (1 + change), noises

    return backends.run(options.backend, work)


def _voxel_ratios(
    triples: Model, pairs: Model, reference: np.ndarray, two_photon: np.ndarray, grid: Grid, sigma_mm: float
) -> tuple[np.ndarray, np.ndarray]:
    """In a Gaussian window around each voxel: three-photon decays over two-photon ones, and the variance of that."""

    def windowed(volume: np.ndarray, sigma_mm: float = sigma_mm) -> np.ndarray:
        return smoothed(volume, grid, sigma_mm, "constant")

    steps = round(np.interp(sigma_mm, (4, 10), _STEPS[::-1]))
    three_photon, noises = _fitted_decays(triples, pairs, reference, grid, steps)
    below = windowed(two_photon) + np.float32(1e-6 * two_photon.mean())
    of_draws = np.mean([windowed(noise) ** 2 for noise in noises], axis=0)

    # A few draws are themselves noisy, so they give only a smooth factor on the variance of plain counting.
    counts = windowed(reference * triples.sensitivity(grid), math.hypot(sigma_mm, 6))
    of_counting = windowed(reference) ** 2 / (counts + 1e-12)
    wide_mm = max(1.5 * sigma_mm, 10)
    weight = below / (smoothed(below, grid, wide_mm) + below)
    factor = of_draws / (of_counting + np.float32(1e-9 * of_counting.max()))
    factor = smoothed(weight * factor, grid, wide_mm) / smoothed(weight, grid, wide_mm)
    return windowed(three_photon) / below, factor * of_counting / below**2


def _has_decays(activity: Image, fov: Grid) -> np.ndarray:
    """Matter, and air that holds more than the blur of its neighbours' activity."""
    assert activity.mu_map is not None
    own, around = (smoothed(activity.data.T, fov, each) for each in (3, _COUNTING_SIGMA_MM))
    return (activity.mu_map.T > MATTER_PER_CM) | (own > 0.8 * around)


def ratio_map(
    triples: Model, pairs: Model, two_photon: Activity, reference: np.ndarray, image: Image, fov: Grid, fwhm_mm: float
) -> list[np.ndarray]:
    """The ratio and its standard error, as (x, y, z) volumes. NaN in empty air, and where triples are too few."""
    grid, sigma_mm = two_photon.parts[0][1], fwhm_mm / FWHM_PER_SIGMA
    if grid.voxels > _MOST_VOXELS or grid.voxel_mm < fwhm_mm / 5:
        grid = spanning(grid.bounds_mm, max(grid.voxel_mm, min(fwhm_mm / 4, 6)), _MOST_VOXELS)
    decays = two_photon.on(grid)
    three_photon = decays * resampled(reference, triples.grid, grid)
    ratio, variance = _voxel_ratios(triples, pairs, three_photon, decays, grid, sigma_mm)

    counting_mm = max(sigma_mm, _COUNTING_SIGMA_MM)
    triple_counts = in_window(triples.sensitivity(grid) * three_photon, grid, counting_mm)
    pair_counts = in_window(pairs.sensitivity(grid) * decays, grid, counting_mm)
    variance *= 1 + np.minimum(triple_counts / (pair_counts + 1e-20), 10)  # a pair has at most a triple's noise
    shown = _has_decays(image, fov) & (resampled(triple_counts, grid, fov) >= FEWEST_TRIPLES)
    return [np.where(shown, resampled(each, grid, fov), np.nan).T for each in (ratio, np.sqrt(variance))]
