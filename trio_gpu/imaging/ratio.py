"""The three-photon fraction. The pairs give the two-photon decays, and the triples give a ratio to those."""

import dataclasses
import math
from collections.abc import Iterable
from functools import partial

import numpy as np

from ..values.account import Account
from ..values.errors import InputError
from ..values.image import Ratio, Region
from ..values.threads import core_count, meanwhile
from ..values.vertices import Vertices
from ..values.volume import Volume
from .activity import Activity
from .comparison import compare_chi2
from .field import Extent, field_of_view
from .images import Reconstruction
from .labels import checked_labels, placed_labels
from .lattice import in_window, resampled
from .listmode import good_vertices, join_gaussians
from .model import SIMULATED_PER_EVENT, Model, to_simulate, with_crosstalk, with_simulation
from .options import ImageOptions
from .placing import with_map_in_place
from .ratio_map import FEWEST_TRIPLES, ratio_map
from .regions import RegionFit, region_ratios
from .report import report_backgrounds
from .samples import Acquired, Sample, pair_sample, triple_sample

MAP_SHIFT_MM = 2.0
_MOST_FACTOR = 2.0  # by which a known fraction may differ from the measured one; no scanner's model is further off
_REFERENCE_SIGMA_MM, _SIGNIFICANT = 10.0, 4.0


def _reference_ratio(triples: Model, two_photon: Activity) -> np.ndarray:
    """The mean ratio, and a rough image's only where that differs significantly. Noise in it would bias the fit."""
    grid, chance = triples.grid, triples.chance
    per_ratio = chance * two_photon.on(grid)
    if not triples.activity.any():
        return np.full_like(chance, triples.genuine_count / per_ratio.sum())
    mean = (chance * triples.activity).sum() / per_ratio.sum()
    found = in_window(chance * triples.activity, grid, _REFERENCE_SIGMA_MM)
    expected = in_window(mean * per_ratio, grid, _REFERENCE_SIGMA_MM)
    of_backgrounds = in_window(triples.variance_of_others(), grid, _REFERENCE_SIGMA_MM)
    by_chance = _SIGNIFICANT * np.sqrt(expected + of_backgrounds + 4)
    significant = found - np.clip(found, expected - by_chance, expected + by_chance)
    return mean * (1 + significant / (expected + 1))


def _at_reference(triples: Model, two_photon: Activity) -> tuple[Model, np.ndarray]:
    """The model with its triples simulated from the two-photon decays times the reference ratio, and that ratio."""
    triples, grid = with_crosstalk(triples, two_photon), triples.grid
    reference = _reference_ratio(triples, two_photon)
    parts = [(decays * resampled(reference, grid, own), own) for decays, own in two_photon.parts]
    three_photon = Activity(parts, two_photon.body)
    triples = with_simulation(triples, three_photon, to_simulate(triples.sample, SIMULATED_PER_EVENT), seed=3)
    return triples, reference * np.float32(triples.activity.sum() / three_photon.on(grid).sum())


def _where_enough(fit: RegionFit, mean_ratio: float) -> RegionFit:
    """NaN for a region with too few triples. Its own count decides only where that is significantly high."""
    at_least = np.maximum(mean_ratio, fit.ratio - 3 * np.sqrt(np.diag(fit.covariance)))
    return fit._replace(ratio=np.where(fit.clean_triples * at_least >= FEWEST_TRIPLES, fit.ratio, np.nan))


def _as_fraction(ratio: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    total = 1 + np.maximum(ratio, 0)  # noise can make a ratio negative
    return ratio / total, sigma / total**2


def _calibrated(fit: RegionFit, k: int, fraction: float, label: int, account: Account) -> tuple[RegionFit, float]:
    """By the k-th region's known fraction. Also gives the factor on every ratio."""
    error = math.sqrt(fit.covariance[k, k]) / fit.ratio[k]
    if not 0 < error < 1 / 3:
        raise InputError(f"region {label} has too few triples to calibrate by", "calibrate")
    factor = fraction / (1 - fraction) / fit.ratio[k]
    text = f"region {label} scales every ratio by {factor:.3f} ± {error:.1%}"
    if abs(math.log(factor)) > math.log(_MOST_FACTOR) + 3 * error:
        measured = fit.ratio[k] / (1 + fit.ratio[k])
        text += f": it is given as {fraction:.4%}, but measures {measured:.4%}"
        account.find("calibration-factor", text, f"check the label, and write a percentage as {label}=0.52%")
    else:
        account.find("scaled-by-region", text, "the voxels' errors leave that out", factor=factor, error=error)
    slope = np.eye(len(fit.ratio))
    slope[:, k] -= np.nan_to_num(fit.ratio) / fit.ratio[k]
    covariance = factor**2 * slope @ fit.covariance @ slope.T
    return RegionFit(factor * fit.ratio, covariance, fit.clean_triples / factor, fit.gradient - fit.gradient[k]), factor


def _regions(fit: RegionFit, named: np.ndarray) -> tuple[tuple[Region, ...], tuple[float, ...]]:
    """Also gives what a shift of the map would change."""
    sigma = np.where(np.isnan(fit.ratio), np.nan, np.sqrt(np.maximum(np.diag(fit.covariance), 0)))
    fraction, sigma = _as_fraction(fit.ratio, sigma)
    shift = _as_fraction(fit.ratio, MAP_SHIFT_MM * np.linalg.norm(fit.gradient, axis=1) * np.abs(fit.ratio))[1]
    columns = named, fraction, sigma, np.nan_to_num(fit.clean_triples * fit.ratio)
    return tuple(map(Region, *(column.tolist() for column in columns))), tuple(shift.tolist())


def _regions_on_body(
    labels: Volume | None,
    calibrate: tuple[int, float] | None,
    options: ImageOptions,
    acquired: Acquired,
    account: Account,
) -> tuple[Volume | None, np.ndarray]:
    """Also their numbers."""
    assert options.body is not None
    if labels is None:
        return None, np.array([0])
    placed = placed_labels(labels, options.body, account)
    return placed, checked_labels(placed, calibrate, options.body, acquired.scanner, account)


def ratio_of(
    chunks: Iterable[Vertices],
    acquired: Acquired,
    options: ImageOptions,
    account: Account,
    labels: Volume | None,
    calibrate: tuple[int, float] | None,
) -> Ratio:
    """`options.smooth_fwhm_mm` is the map's window. The two-photon image is smoothed only as it is given back."""
    if not options.align_map:
        _regions_on_body(labels, calibrate, options, acquired, account.on_trial())  # before events are read
    sample = triple_sample(join_gaussians(good_vertices(chunks, options.min_probability, account)), acquired)
    fitted = partial(_fitted, sample, acquired, account, labels, calibrate)
    return with_map_in_place(fitted, acquired, options, account)


def _fitted(
    sample: Sample,
    acquired: Acquired,
    account: Account,
    labels: Volume | None,
    calibrate: tuple[int, float] | None,
    options: ImageOptions,
) -> Ratio:
    labels, named = _regions_on_body(labels, calibrate, options, acquired, account)
    pair_events = pair_sample(acquired, threads=options.threads or core_count())
    extent = Extent(acquired.scanner, options.grid())
    extent.see(pair_events.events)
    extent.take_off(pair_events.accidentals)
    of_pairs = dataclasses.replace(options, photons=2, smooth_fwhm_mm=2 * options.voxel_mm)
    fov = field_of_view(extent, of_pairs, True, account)
    problem = Reconstruction(pair_events, fov, acquired, of_pairs, account, sample, is_for_ratio=True)
    (activity, two_photon), pairs = problem.run(), problem.model
    assert pairs is not None and problem.other is not None

    with meanwhile(problem.report, options.threads):
        triples, reference = _at_reference(problem.other, two_photon)
    report_backgrounds(triples, account)
    compare_chi2(triples, account)

    fit, factor = region_ratios(triples, pairs, two_photon, reference, labels, named), 1.0
    fit = _where_enough(fit, triples.activity.sum() / two_photon.total)
    if labels and not fit.clean_triples.any():
        raise InputError(f"{labels.where}: none of its regions overlaps the activity", "regions")
    if calibrate:
        label, known = calibrate
        fit, factor = _calibrated(fit, int(named.searchsorted(label)), known, label, account)
    regions, shifts = _regions(fit, named)

    ratio, sigma = ratio_map(triples, pairs, two_photon, reference, activity, fov, options.smooth_fwhm_mm)
    if np.isnan(ratio).all():
        text = f"{len(sample.events):,} triples are too few for a map, which is all NaN"
        account.find("too-few-triples", text, "widen --smooth-fwhm-mm")
    fraction, sigma = _as_fraction(factor * ratio, factor * sigma)
    as_map = dataclasses.replace(activity, method="ratio", events_used=len(sample.events), photons=3)
    fraction_map = dataclasses.replace(as_map, data=fraction.astype(np.float32), unit="three-photon fraction")
    sigma_map = dataclasses.replace(as_map, data=sigma.astype(np.float32), unit="standard error")
    return Ratio(fraction_map, sigma_map, activity, regions, account, shifts)
