"""Time offsets and the time walk: least squares on the lags, each within a window that narrows as they align."""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..values.curves import Curve, value_at
from ..values.progress import checkpoint
from ..values.scanner import ELECTRON_KEV, Scanner
from .coincidences import Groups
from .lags import Kind, Lags, source_lag_ps, source_shape
from .pooling import PerCrystal, shrunk, true_variance
from .timing import centre_and_sigma

WALK_KEV = np.array([50, 80, 120, 170, 240, 340, 511, 750, 1100.0])
_WINDOW_SIGMAS, _KEPT_BY_WINDOW = 2.5, 0.91  # a Gaussian's mean within that window follows a shift by this share
_ROWS_FOR_BLOCKS, _FEWEST_ROWS = 100_000, 30  # of each kind; the last round takes all
_ROUNDS = 4
_LOOSEST_PS, _SOURCE_BIAS_PS, _WALK_BEND_PS = 3000.0, 30.0, 20.0  # standard deviations of the priors
_CRYSTAL_BIAS_PS = 8.0  # what the photons' depths alone can give
# Of two neighbouring hits that share a photon, the soft one is often the second, and late by its flight between them.
# In a scanner with no walk, that reads as up to 35 ps around 200 keV.
_WALK_BIAS_PS = 40.0
_BLOCK_BIAS_SIGMAS = 0.15  # of a hit's time. A smaller spread widens that by 1%, and the source's shape can give it.


class Alignment(NamedTuple):
    offsets: PerCrystal
    block_spread_ps: float
    walk: Curve | None
    walk_errors_ps: np.ndarray
    crystal_error_ps: float  # of a typical crystal, by its own lags alone


class _Rows(NamedTuple):
    """What is left of the lags within their window. `weight` is each one's inverse variance."""

    lags: Lags
    left_ps: np.ndarray
    weight: float


def corrected(lags: Lags, offset_ps: np.ndarray, walk: Curve | None) -> Lags:
    late_ps = offset_ps.astype(np.float32).take(lags.hits.crystal) + (value_at(walk, lags.hits.energy) if walk else 0)
    return Lags(lags.kind, lags.hits, lags.lag_ps - late_ps[1] + late_ps[0])


@dataclass
class _Window:
    """Of one kind of lag."""

    sigma_ps: float = 1000.0

    def rows(self, lags: Lags, left_ps: np.ndarray) -> _Rows:
        some = left_ps[:: 1 + len(left_ps) // 20_000]
        if lags.is_flight:
            centre, self.sigma_ps = centre_and_sigma(some, self.sigma_ps)
        else:
            centre, self.sigma_ps = 0.0, max(float(np.median(np.abs(some))) / 0.674, 1)
        within = np.abs(left_ps - centre) < (_WINDOW_SIGMAS if lags.is_flight else 4) * self.sigma_ps
        return _Rows(lags[within], left_ps[within] - np.float32(centre), self.sigma_ps**-2)


def _smooth_terms(centres_mm: np.ndarray) -> np.ndarray:
    """(block, term): the powers of x, y and z up to the third."""
    unit = (centres_mm - centres_mm.mean(axis=0)) / np.maximum(np.ptp(centres_mm, axis=0) / 2, 1)
    powers = [each for each in itertools.product(range(4), repeat=3) if 0 < sum(each) <= 3]
    return np.column_stack([(unit**each).prod(axis=1) for each in powers])


def _normal_equations(rows: list[_Rows], block: np.ndarray) -> tuple[Any, np.ndarray]:
    count = block.max() + 1
    links, score = scipy.sparse.csr_array((count, count)), np.zeros(count)
    for lags, left_ps, weight in rows:
        first, second = block.take(lags.hits.crystal)
        links += scipy.sparse.csr_array((np.full(len(lags), weight), (first, second)), links.shape)
        score += weight * (np.bincount(second, left_ps, count) - np.bincount(first, left_ps, count))
    links += links.T
    return scipy.sparse.diags_array(links.sum(axis=0)) - links, score


def _block_step(rows: list[_Rows], block: np.ndarray, smooth: np.ndarray, now_ps: np.ndarray) -> list[np.ndarray]:
    """The change of each block's offset, and its information.

    The source is no Gaussian, which gives its pairs a bias that is smooth over the scanner. The flights settle that.
    """
    flights, of_flights = _normal_equations([each for each in rows if each.lags.is_flight], block)
    pairs, of_pairs = _normal_equations([each for each in rows if not each.lags.is_flight], block)
    mixed, own = pairs @ smooth, flights + pairs + scipy.sparse.eye_array(len(now_ps)) / _LOOSEST_PS**2
    bias = smooth.T @ mixed + np.eye(smooth.shape[1]) / _SOURCE_BIAS_PS**2
    matrix = scipy.sparse.block_array(
        [[own, scipy.sparse.csr_array(mixed)], [scipy.sparse.csr_array(mixed.T), scipy.sparse.csr_array(bias)]]
    )
    score = np.r_[of_flights + of_pairs - now_ps / _LOOSEST_PS**2, smooth.T @ of_pairs]
    step = scipy.sparse.linalg.cg(
        matrix.tocsr(), score, rtol=1e-5, maxiter=300, M=scipy.sparse.diags_array(1 / matrix.diagonal())
    )[0]
    return [step[: len(now_ps)], (flights + pairs).diagonal()]


def _walk_terms(energy_kev: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(energy_kev, WALK_KEV, node) for node in np.eye(len(WALK_KEV))])


def _walk_step(rows: list[_Rows], now_ps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The walk at each node, and its error. It is 0 at 511 keV, and goes on smoothly where no lag tells of it."""
    bend = np.diff(np.eye(len(WALK_KEV)), 2, axis=0) / _WALK_BEND_PS
    matrix = bend.T @ bend + np.diag(np.where(np.isclose(WALK_KEV, ELECTRON_KEV), 1e3, _LOOSEST_PS**-2))
    score = -matrix @ now_ps
    for lags, left_ps, weight in rows:
        if lags.kind in (Kind.GAMMA_202, Kind.GAMMA_307, Kind.PAIR_WITH_SOFT_HIT):
            first, second = (_walk_terms(each[:50_000]) for each in lags.hits.energy)
            terms = first.mean(axis=0) - first if lags.is_flight else second - first
            matrix += weight * terms.T @ terms
            score += weight * terms.T @ left_ps[:50_000]
    covariance = np.linalg.inv(matrix)
    return now_ps + covariance @ score, np.sqrt(np.diag(covariance))


def _between_neighbours(doubles: Groups, lag_ps: np.ndarray, block: np.ndarray) -> _Rows:
    """Which of two blocks a shared photon met first depends on the source, so each two's mean lag is taken off."""
    first, second = block.take(doubles.crystal).astype(np.int64)
    link = np.unique(np.minimum(first, second) * len(block) + np.maximum(first, second), return_inverse=True)[1]
    sigma_ps, sign = max(float(np.median(np.abs(lag_ps))) / 0.674, 1), np.sign(second - first)
    within = np.abs(lag_ps) < 3.5 * sigma_ps
    mean_ps = np.bincount(link, sign * lag_ps * within) / np.maximum(np.bincount(link, within), 1)
    left_ps = lag_ps - sign * mean_ps[link]
    return _Rows(Lags(Kind.NEIGHBOUR, doubles, lag_ps)[within], left_ps[within], sigma_ps**-2)


def _within_blocks(rows: list[_Rows], neighbours: Lags, block: np.ndarray) -> tuple[PerCrystal, float]:
    """The lags across the bore tell whether crystals differ. Also gives a typical one's error by its own lags."""
    score, information = np.zeros((2, len(block)))
    for lags, left_ps, weight in rows:
        for sign, crystal in zip((-1, 1), lags.hits.crystal, strict=True):
            score += sign * weight * np.bincount(crystal, left_ps, len(block))
            information += weight * np.bincount(crystal, minlength=len(block))
    of_block = np.bincount(block, score) / np.maximum(np.bincount(block, information), 1e-12)
    found = (score / np.maximum(information, 1e-12) - of_block[block]) / _KEPT_BY_WINDOW
    own_error_ps = float(max(information.mean(), 1e-12) ** -0.5)
    if not (variance := true_variance(found, information * _KEPT_BY_WINDOW, _CRYSTAL_BIAS_PS)):
        return PerCrystal(0 * found, 0 * found, 0), own_error_ps

    beside = [_between_neighbours(neighbours.hits, neighbours.lag_ps, block)] if len(neighbours) > _FEWEST_ROWS else []
    links, score = _normal_equations(rows + beside, np.arange(len(block)))
    matrix = _KEPT_BY_WINDOW * links + scipy.sparse.eye_array(len(block)) / variance
    offset_ps = scipy.sparse.linalg.cg(
        matrix, score, rtol=0.02, maxiter=30, M=scipy.sparse.diags_array(1 / matrix.diagonal())
    )[0]
    return PerCrystal(offset_ps, matrix.diagonal() ** -0.5, variance**0.5), own_error_ps


def _as_curve(walk_ps: np.ndarray) -> Curve:
    return tuple(zip(WALK_KEV.tolist(), (walk_ps.round(1) + 0).tolist(), strict=True))


def aligned(
    all_lags: list[Lags],
    scanner: Scanner,
    block: np.ndarray,
    centres_mm: np.ndarray,
    start_ps: np.ndarray | None = None,
    neighbours: Groups | None = None,
) -> Alignment:
    """`block` numbers each crystal's, without gaps, and `centres_mm` are the blocks'.

    Crystals get offsets of their own only if `neighbours`, the doubles of adjacent blocks, are given.
    """
    geometry, all_lags = scanner.geometry, [lags for lags in all_lags if len(lags) >= _FEWEST_ROWS]
    windows, smooth = {lags.kind: _Window() for lags in all_lags}, _smooth_terms(centres_mm)
    block_ps, walk_ps = np.zeros(len(centres_mm)), np.zeros(len(WALK_KEV))
    if start_ps is not None:
        block_ps = np.bincount(block, start_ps) / np.bincount(block)
    pairs = next((lags[:_ROWS_FOR_BLOCKS] for lags in all_lags if lags.kind == Kind.PAIR), None)

    def rows_now(most: int | None, with_flights: bool = True) -> list[_Rows]:
        checkpoint()
        offset_ps, walk, rows = block_ps[block], _as_curve(walk_ps), []
        shape = pairs and source_shape(pairs, corrected(pairs, offset_ps, walk).lag_ps, geometry)
        for lags in (each[:most] for each in all_lags if (with_flights if each.is_flight else shape)):
            left_ps = corrected(lags, offset_ps, walk).lag_ps
            if shape and not lags.is_flight:
                left_ps = left_ps - source_lag_ps(lags, geometry, *shape)
            rows.append(windows[lags.kind].rows(lags, left_ps))
        return rows

    # Until the pairs have aligned the blocks roughly, flights cannot be told from them.
    for number in range(_ROUNDS):
        rows = rows_now(
            None if number == _ROUNDS - 1 else _ROWS_FOR_BLOCKS, number > 0 or not pairs or start_ps is not None
        )
        step_ps, information = _block_step(rows, block, smooth, block_ps)
        block_ps = block_ps + step_ps
        if number > 0:
            walk_ps, walk_errors_ps = _walk_step(rows, walk_ps)
    crystals, crystal_error_ps = PerCrystal(np.zeros(len(block)), np.zeros(len(block)), 0), np.inf
    if neighbours is not None:
        beside = Lags(Kind.NEIGHBOUR, neighbours, neighbours.time_ps[1] - neighbours.time_ps[0])
        beside = corrected(beside, block_ps[block], _as_curve(walk_ps))
        crystals, crystal_error_ps = _within_blocks(rows_now(None), beside, block)

    block_ps -= np.average(block_ps, weights=information + 1e-12)
    variance = true_variance(block_ps, information, _BLOCK_BIAS_SIGMAS * scanner.time_sigma_ps)
    block_ps, left = shrunk(block_ps, information, variance)
    offsets = PerCrystal(block_ps[block] + crystals.value, np.sqrt(left[block] + crystals.error**2), crystals.spread)
    shows = (np.abs(walk_ps) > _WALK_BIAS_PS + 3 * walk_errors_ps)[(WALK_KEV > 100) & (WALK_KEV < 400)].any()
    return Alignment(offsets, variance**0.5, _as_curve(walk_ps) if shows else None, walk_errors_ps, crystal_error_ps)
