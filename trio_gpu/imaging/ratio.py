"""The three-photon fraction. The two-photon image carries the detail, and only the ratio to it is fitted.

Three-photon decays are simulated from that image and selected as the data were. That gives the triples to
expect for a ratio of one, with their blur and their scatter, so a hot spot of ordinary ratio cancels.
"""

import dataclasses
import math
from collections.abc import Iterable

import numpy as np

from ..physics.body import MATTER_PER_CM
from ..values.account import Account
from ..values.errors import InputError
from ..values.grid import Grid
from ..values.image import Image, Ratio, Region
from ..values.progress import checkpoint, progress_bar
from ..values.scanner import FWHM_PER_SIGMA
from ..values.vertices import Vertices
from ..values.volume import Volume
from .annihilations import annihilations
from .field import Extent, field_of_view
from .images import Reconstruction, pair_sample, triple_sample
from .lattice import histogram, resampled, smoothed, spanning, summed, voxel_of
from .listmode import Acquired, good_vertices, join_gaussians
from .model import Sample, adaptive_histogram
from .options import ImageOptions
from .replica import Recorded, Replica, Sampler

_SIMULATED = (100_000, 1_500_000)  # the least and the most triples; between them, ten times the data's
_WEIGHT_SIGMA_MM = 7.0
_PAIR_NOISE = 1.5  # the pairs' background and the sharpening of their image add to their Poisson variance
_FEWEST_TRIPLES = 10  # clean ones, as the mean ratio would give, for a value to be reported
_MOST_REGIONS = 255
_LEAST_TWO_PHOTON = 0.03  # of the triples; fewer are left in, as simulating them would add more noise than it is worth


class Counts:
    """Measured and simulated triples on one grid. `per_event` turns a simulated triple into measured ones."""

    def __init__(self, triples: Sample, pairs: Sample, simulated: Recorded, per_event: float, grid: Grid) -> None:
        self.grid, self.per_event = grid, per_event
        inside = grid.holds(simulated.position_mm)
        self.true_mm, self.clean = simulated.true_mm[inside], simulated.clean[inside]
        self.voxel = voxel_of(simulated.position_mm[inside], grid)
        delayed = np.empty((0, 4)) if triples.accidentals is None else triples.accidentals
        measured, self.accidentals = histogram(triples.events.position_mm, grid), adaptive_histogram(delayed, grid)
        self.net = measured - histogram(delayed[:, :3], grid, delayed[:, 3])
        self.expected = summed(self.voxel, grid) * np.float32(per_event)
        self.mean = float(self.net.sum() / max(self.expected.sum(), 1e-20))
        self.delayed_variance = histogram(delayed[:, :3], grid, delayed[:, 3] ** 2)
        pair_counts = smoothed(histogram(pairs.events.position_mm, grid), grid, 2 * _WEIGHT_SIGMA_MM)
        genuine = np.maximum(smoothed(self.net, grid, 2 * _WEIGHT_SIGMA_MM), 0)
        # Beside the triples' own: that of the delayed windows, of the simulation, and of the two-photon image.
        self.extra_variance = self.delayed_variance + genuine * (per_event * max(self.mean, 0))
        self.extra_variance += _PAIR_NOISE * genuine * np.minimum(genuine / (pair_counts + 1e-20), 10)
        self.measured = measured


def region_ratios(counts: Counts, region: np.ndarray, regions: int) -> tuple[np.ndarray, np.ndarray]:
    """The ratios and their covariance. `region` numbers each simulated triple's true place.

    Each triple counts for each region by the chance that it came from there. The same sums over the
    simulated triples say how much of each region's ratio is in each sum.
    """
    grid, weights = counts.grid, np.empty((regions, counts.grid.voxels), np.float32)
    everything = smoothed(counts.expected, grid, _WEIGHT_SIGMA_MM) + counts.accidentals / max(counts.mean, 1e-9)
    for k, row in enumerate(weights):
        checkpoint()
        mine = smoothed(summed(counts.voxel[region == k], grid), grid, _WEIGHT_SIGMA_MM) * counts.per_event
        row[:] = (mine / (everything + 1e-4 * everything.mean())).ravel()
    response = counts.per_event * np.array([np.bincount(region, row[counts.voxel], regions) for row in weights])
    inverse = np.linalg.pinv(response)
    variance = (counts.measured + counts.extra_variance).ravel()
    return inverse @ (weights @ counts.net.ravel()), inverse @ ((weights * variance) @ weights.T) @ inverse.T


def voxel_ratios(counts: Counts, sigma_mm: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In a Gaussian window around each voxel: the ratio, its standard error, and whether enough triples lie there."""
    grid = counts.grid

    def window(volume: np.ndarray, narrowing: float = 1) -> np.ndarray:
        return smoothed(volume, grid, sigma_mm / narrowing, "constant")

    clean = window(summed(counts.voxel[counts.clean], grid)) * counts.per_event
    expected = window(counts.expected)
    came_from, lands = voxel_of(counts.true_mm[~counts.clean], grid), counts.voxel[~counts.clean]
    floor = 1e-3 * expected.mean()  # far from all activity, the ratio rests at its mean

    def fitted(net: np.ndarray, mean: float) -> np.ndarray:
        """Scatter carries a region's ratio into its neighbours, so it is taken off by the ratio where it came from."""
        measured, ratio = window(net), np.full_like(expected, mean)
        for _ in range(5):
            checkpoint()
            scatter = window(summed(lands, grid, np.append(ratio, mean)[came_from])) * counts.per_event
            ratio = ratio + (measured - scatter - clean * ratio + floor * (mean - ratio)) / (expected + floor)
        return ratio

    ratio = fitted(counts.net, counts.mean)
    # The window's square is a window narrower by the root of two, times this.
    squared = max(1.0, 2 * math.sqrt(math.pi) * sigma_mm / grid.voxel_mm) ** -3
    level = np.maximum(
        smoothed(ratio * expected, grid, sigma_mm) / (smoothed(expected, grid, sigma_mm) + floor), 0.1 * counts.mean
    )
    variance = level * counts.expected + counts.accidentals + counts.extra_variance
    sigma = np.sqrt(squared * window(variance, math.sqrt(2))) / (expected + floor)
    enough = (counts.mean * clean / squared >= _FEWEST_TRIPLES) & (clean > 0.3 * expected)
    # Taking off the scatter raises the noise by a factor, which is found by fitting pure noise.
    noises = [fitted(np.random.default_rng(seed).normal(0, np.sqrt(variance)).astype("f4"), 0) for seed in range(4)]
    gain = np.sqrt(np.mean([(noise[enough] / sigma[enough]) ** 2 for noise in noises])) if enough.any() else 1
    return ratio, sigma * np.float32(max(gain, 1)), enough


def _has_decays(activity: Image, grid: Grid, sigma_mm: float) -> np.ndarray:
    """The window reaches into the air around the body, which has no fraction unless it has activity of its own."""
    assert activity.mu_map is not None
    own, around = (smoothed(activity.data.T, grid, each) for each in (0.3 * sigma_mm, sigma_mm))
    return (activity.mu_map.T > MATTER_PER_CM) | (own > 0.8 * around)


def _as_fraction(ratio: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    total = 1 + np.maximum(ratio, 0)  # noise can make a ratio negative
    return ratio / total, sigma / total**2


def checked_labels(labels: Volume, calibrate: tuple[int, float] | None) -> np.ndarray:
    labels.check("regions")
    values = np.unique(labels.data)
    if (values != np.rint(values)).any() or not 0 < np.count_nonzero(values) <= _MOST_REGIONS:
        raise InputError(
            f"{labels.where}: it must label 1 to {_MOST_REGIONS} regions with whole numbers, and the rest 0", "regions"
        )
    if calibrate and calibrate[0] not in values[values != 0]:
        raise InputError(f"{labels.where}: it has no region {calibrate[0]} to calibrate by", "calibrate")
    return values[values != 0].astype(int)


def _regions(
    counts: Counts, labels: Volume | None, calibrate: tuple[int, float] | None, account: Account
) -> tuple[list[Region], float]:
    """Also gives the calibration's factor on every ratio. What has no label is fitted too, as one region."""
    named = checked_labels(labels, calibrate) if labels else np.array([0])
    label = labels.at(*counts.true_mm.T).astype(int) if labels else np.zeros(len(counts.true_mm), int)
    if labels and not label.any():
        raise InputError(f"{labels.where}: none of its regions overlaps the activity", "regions")
    present, region = np.unique(label, return_inverse=True)
    ratio, covariance = region_ratios(counts, region, len(present))
    triples = np.bincount(region, counts.clean) * counts.per_event
    known, factor = triples * max(counts.mean, 0) >= _FEWEST_TRIPLES, 1.0
    if calibrate:
        k = int((present == calibrate[0]).argmax())
        if present[k] != calibrate[0] or not known[k] or ratio[k] < 3 * math.sqrt(covariance[k, k]):
            raise InputError(f"region {calibrate[0]} has too few triples to calibrate by", "calibrate")
        factor = calibrate[1] / (1 - calibrate[1]) / ratio[k]
        slope = np.eye(len(ratio)) - np.outer(ratio / ratio[k], present == calibrate[0])
        error = math.sqrt(covariance[k, k]) / ratio[k]
        account.note(
            f"region {calibrate[0]} scales every ratio by {factor:.3f} ± {error:.1%}; the voxels' errors leave that out"
        )
        covariance = factor**2 * slope @ covariance @ slope.T
    fraction, sigma = _as_fraction(factor * ratio, np.sqrt(np.maximum(np.diag(covariance), 0)))
    values = zip(present.tolist(), fraction.tolist(), sigma.tolist(), (triples * ratio).tolist(), strict=True)
    found = {each[0]: Region(*each) for each, good in zip(values, known, strict=True) if good}
    return [found.get(each, Region(each, math.nan, math.nan, 0)) for each in named.tolist()], factor


def _accidental_share(triples: Sample, grid: Grid) -> float:
    if triples.accidentals is None:
        return 0
    accidentals = triples.accidentals[grid.holds(triples.accidentals[:, :3]), 3].sum()
    return max(accidentals, 0) / max(grid.holds(triples.events.position_mm).sum(), 1)


def _with_two_photon_decays(triples: Sample, sampler: Sampler, replica: Replica, account: Account) -> Sample:
    """In a small ring, or with poor timing, many pass the selection. They are then taken off as accidentals are."""
    expected = replica.two_photon_share(sampler) * sampler.total * triples.share
    if expected < _LEAST_TWO_PHOTON * len(triples.events):
        return triples
    found = replica.record(sampler, 2, 3, max(int(2 * expected), 1000), 1)
    weights = np.full(len(found.clean), sampler.total / found.decays * triples.share)
    account.note(f"two-photon decays are an estimated {weights.sum() / len(triples.events):.1%} of the triples")
    rows = [
        np.column_stack([found.position_mm, weights]),
        *([] if triples.accidentals is None else [triples.accidentals]),
    ]
    return dataclasses.replace(triples, accidentals=np.concatenate(rows))


def ratio_of(
    chunks: Iterable[Vertices],
    acquired: Acquired,
    options: ImageOptions,
    account: Account,
    labels: Volume | None,
    calibrate: tuple[int, float] | None,
) -> Ratio:
    """`options.smooth_fwhm_mm` is the map's window. The two-photon image is smoothed only as it is given back."""
    triples = triple_sample(join_gaussians(good_vertices(chunks, options.min_probability, account)), acquired)
    pairs, extent = pair_sample(triples.events, acquired), Extent(acquired.scanner, options.grid())
    extent.see(pairs.events)
    of_pairs = dataclasses.replace(options, photons=2, smooth_fwhm_mm=2 * options.voxel_mm)
    fov = field_of_view(extent, of_pairs, True, account)
    problem = Reconstruction(pairs, fov, acquired, of_pairs, account)
    (activity, decays), model = problem.run(), problem.model
    assert model is not None

    accidental_share = _accidental_share(triples, problem.grid)
    with progress_bar(options.progress, None, "", "simulating triples"):
        sampler = annihilations(decays, problem.grid, model)
        simulated = model.replica.record(sampler, 3, 3, int(np.clip(10 * len(triples.events), *_SIMULATED)), 0)
        triples = _with_two_photon_decays(triples, sampler, model.replica, account)
    grid = spanning(problem.grid.bounds_mm, max(options.voxel_mm, acquired.scanner.radius_mm / 100), 500_000)
    counts = Counts(triples, pairs, simulated, sampler.total / simulated.decays * triples.share, grid)
    account.note(
        f"of the triples in and around the field of view, scatter is an estimated {1 - counts.clean.mean():.1%} of the "
        f"genuine ones, and accidentals are {accidental_share:.1%} of all"
    )

    regions, factor = _regions(counts, labels, calibrate, account)
    ratio, sigma, enough = voxel_ratios(counts, options.smooth_fwhm_mm / FWHM_PER_SIGMA)
    shown = resampled(enough.astype(np.float32), grid, fov) > 0.5
    shown &= _has_decays(activity, fov, options.smooth_fwhm_mm / FWHM_PER_SIGMA)
    if not shown.any():
        account.warn(f"{len(triples.events):,} triples are too few for a map, which is all NaN; widen --smooth-fwhm-mm")
    maps = _as_fraction(*(np.where(shown, factor * resampled(each, grid, fov), np.nan) for each in (ratio, sigma)))
    fraction, error = (
        dataclasses.replace(
            activity,
            data=each.T.astype(np.float32),
            method="ratio",
            unit=unit,
            events_used=len(triples.events),
            photons=3,
        )
        for each, unit in zip(maps, ("three-photon fraction", "standard error"), strict=True)
    )
    return Ratio(fraction, error, activity, tuple(regions), account)
