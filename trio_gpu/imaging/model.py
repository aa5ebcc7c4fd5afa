"""The physical model of one sample: its sensitivity and its backgrounds. docs/likelihood.md has the equations.

All of it is smooth, and lives on a coarse grid that holds the body. Each step returns a new `Model`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..physics.body import MATTER_PER_CM
from ..values.errors import InputError
from ..values.grid import Grid
from ..values.progress import checkpoint
from ..values.threads import core_count, map_in_order
from . import mlem
from .activity import Activity
from .attenuation import survivals
from .background import density_of
from .lattice import filled_mm3, histogram, rebinned, resampled, sampled, smoothed, spanning, summed, voxel_of
from .listmode import Gaussians, Term, join_terms
from .monte_carlo import MonteCarlo
from .samples import Sample
from .sensitivity import ripple, sensitivity

SIMULATED_PER_EVENT = 5  # so that a simulated term adds a fifth to the data's variance
ROUGH_EVENTS = 150_000  # of the sample, for a rough image
_ROUGH_ROUNDS = ((8, 10_000), (24, 30_000))  # the iterations, and then the events that are simulated
_COARSE_VOXELS, _FEWEST_VOXELS = 130_000, 30_000
_SMOOTH_SIGMA_MM = 8.0  # finer detail in the survival or the rough image is taken for noise
_MOST_SHIFT_MM = 10.0  # beyond about a sigma, the first order fails
_WINDOW_SIGMAS_MM, _FACTOR_STEPS = (7.0, 25.0), 10
_STEADYING_EVENTS = (100, 2000)  # in a window: with no background, and with nothing else
_ACTIVITY_IN_AIR = 0.02  # beside that in matter, so that a source which the map lacks keeps some weight
_WIDER = 3  # so that a window of the second factor holds 27 times the events
_WIDEST_WINDOW_MM, _LEAST_GENUINE_SHARE = 80.0, 0.02
_FEWEST_SIMULATED = (30_000, 120_000)
_MOST_PER_EVENT, _FEWEST_EVER = 100, 3000  # simulated, for a tiny sample
_FIRST_DECAYS, _MOST_SPARE_DECAYS = 200_000, 50_000_000
ACCIDENTALS = "accidentals"
CROSSTALK = {2: "three-photon decays", 3: "two-photon decays"}  # by the photons of the sample that they get into


@dataclass(frozen=True, eq=False)
class Model:
    sample: Sample
    monte_carlo: MonteCarlo
    grid: Grid
    acceptance: np.ndarray  # the chance that a decay's photons reach the crystals
    survival: np.ndarray  # and that they then give an event of the sample; s = acceptance x survival
    slope: np.ndarray  # (xyz, z, y, x): the gradient of the log of the survival, per mm
    others: dict[str, Term]  # the backgrounds that do not come from the activity, by name
    genuine: Term  # the activity's own events, clean and scattered
    activity: np.ndarray  # decays in each voxel
    level: np.ndarray  # b / s, in decays per mm3

    @property
    def chance(self) -> np.ndarray:
        """s, on the model's own grid."""
        return self.acceptance * self.survival

    def sensitivity(self, grid: Grid) -> np.ndarray:
        acceptance = _acceptance(self.monte_carlo, grid, self.sample.photons)
        return acceptance * np.exp(resampled(np.log(self.survival), self.grid, grid))

    def level_at(self, events: Gaussians) -> np.ndarray:
        """Return (N,): b / s at each event's place, in decays per mm3, as it would be without that event."""
        level = sampled(self.level, self.grid, events.position_mm)
        return level if events.own_level is None else np.maximum(level - events.own_level, 0)

    def with_survival(self, events: Gaussians) -> Gaussians:
        """A Gaussian times exp(slope . x) is the same Gaussian, moved by its covariance times the slope.

        A pair's survival is the same all along its line, so it does not move.
        """
        if self.sample.photons == 2:
            return events
        slope = np.column_stack([sampled(along, self.grid, events.position_mm) for along in self.slope])
        shift = np.einsum("nij,nj->ni", events.covariance_mm2, slope).clip(-_MOST_SHIFT_MM, _MOST_SHIFT_MM)
        return Gaussians(events.position_mm + shift, events.terms_mm2)

    def first_guess(self, grid: Grid) -> np.ndarray:
        """Under a background, cold places take many iterations to empty, and the rough image has had some."""
        smooth = smoothed(self.activity, self.grid, 0.8 * self.grid.voxel_mm)
        return resampled(smooth, self.grid, grid) * np.float32((grid.voxel_mm / self.grid.voxel_mm) ** 3)

    def steadied(self, volume: np.ndarray, grid: Grid, weighed: "Model") -> np.ndarray:
        """Return a volume that was made from this sample's image, smoothed for use in the weights of `weighed`.

        Simulated events follow the image's noise, and measured ones do not. Weights that follow it too favour the
        simulated ones, the more so the larger the background. So the smoothing is widened with the background's share.
        It keeps the body's edge, where the clean events stand out most.
        """
        clean_share = min(weighed.genuine.weight[weighed.genuine.clean].sum() / len(weighed.sample.events), 1)
        events = np.interp((1 - clean_share) ** 2, (0, 1), _STEADYING_EVENTS)
        filled = filled_mm3(smoothed(self.activity, self.grid, _SMOOTH_SIGMA_MM / 2), self.grid)
        window_mm = (events * filled / self.genuine_count) ** (1 / 3)
        sigma_mm = min(window_mm / (2 * math.sqrt(math.pi)), 25)
        if sigma_mm < self.grid.voxel_mm:
            return smoothed(volume, grid, sigma_mm)
        matter = (self.monte_carlo.mu_per_cm(self.grid) > MATTER_PER_CM) + np.float32(_ACTIVITY_IN_AIR)
        edge = smoothed(matter, self.grid, sigma_mm / 3) / smoothed(matter, self.grid, sigma_mm)
        return smoothed(volume, grid, sigma_mm) * resampled(edge, self.grid, grid)

    def variance_of_others(self) -> np.ndarray:
        """Return (z, y, x): what the `others` add to the variance of a voxel's count once they are subtracted."""
        variance = np.zeros_like(self.acceptance)
        for name, term in self.others.items():
            weight = term.within(self.grid).weight.astype(float)
            of_estimate = (weight**2).sum() / max(weight.sum(), 1)  # for each event that it stands for
            variance += (1 + of_estimate) * density_of(term, self.grid, name == ACCIDENTALS).volume
        return variance

    @property
    def backgrounds(self) -> dict[str, Term]:
        return {"scatter": self.genuine[~self.genuine.clean]} | self.others

    @property
    def genuine_count(self) -> float:
        """Measured, within the grid."""
        measured = self.sample.count(self.grid)
        return max(measured - sum(term.count(self.grid) for term in self.others.values()), 0.01 * measured, 1)


def _acceptance(monte_carlo: MonteCarlo, grid: Grid, photons: int) -> np.ndarray:
    """Return the chance that so many photons of a decay all reach the crystals, as (z, y, x)."""
    scanner, backend = monte_carlo.acquired.scanner, monte_carlo.options.backend
    return sensitivity(scanner, monte_carlo.threshold_kev, grid, photons, backend)


def _voxels_for(events: float) -> float:
    """A few events cannot show fine detail."""
    return float(np.clip(10 * events, _FEWEST_VOXELS, _COARSE_VOXELS))


def coarse_grid(image_grid: Grid, monte_carlo: MonteCarlo, events: float = math.inf) -> Grid:
    bounds, scanner = image_grid.bounds_mm, monte_carlo.acquired.scanner
    if (body := monte_carlo.body.bounds_mm) is not None:
        bounds = np.array([np.minimum(bounds[0], body[0] - 10), np.maximum(bounds[1], body[1] + 10)])
    bounds = np.clip(bounds, *scanner.geometry.envelope.bore_bounds_mm)
    return spanning(bounds, scanner.radius_mm / 100, _voxels_for(events))


def first_models(samples: Sequence[Sample], monte_carlo: MonteCarlo, grid: Grid) -> list[Model]:
    """Attenuation by line integrals, and no activity yet."""
    scanner, photons = monte_carlo.acquired.scanner, [sample.photons for sample in samples]
    mu_per_cm = monte_carlo.mu_per_cm(grid)
    shares = survivals(scanner, mu_per_cm, grid, photons, monte_carlo.threshold_kev, monte_carlo.options)
    return [_attenuated(sample, monte_carlo, grid, each) for sample, each in zip(samples, shares, strict=True)]


def _attenuated(sample: Sample, monte_carlo: MonteCarlo, grid: Grid, getting_out: np.ndarray) -> Model:
    acceptance = _acceptance(monte_carlo, grid, sample.photons)
    surviving = sample.share * getting_out
    log_survival = smoothed(np.log(surviving), grid, _SMOOTH_SIGMA_MM)
    slope = np.array(np.gradient(log_survival, grid.voxel_mm)[::-1])
    others = {} if sample.accidentals is None else {ACCIDENTALS: sample.accidentals}
    nothing = np.zeros_like(acceptance)
    return Model(sample, monte_carlo, grid, acceptance, surviving, slope, others, join_terms([]), nothing, nothing)


def _with_level(model: Model) -> Model:
    """Return the model with b / s made from its backgrounds' events, each of which then knows its own share."""
    grid, scanner = model.grid, model.monte_carlo.acquired.scanner
    chance = np.maximum(model.acceptance, 0.02 * model.acceptance.max()) * model.survival
    # The gaps' ripple is in both b and s, and cancels.
    chance /= ripple(scanner, grid, model.sample.photons, model.monte_carlo.options.backend)
    per_event = 1 / chance / np.float32(grid.voxel_mm**3)
    densities = {name: density_of(term, grid, name == ACCIDENTALS) for name, term in model.backgrounds.items()}

    def with_own_level(term: Term, own: np.ndarray) -> Term:
        own_level = own * sampled(per_event, grid, term.events.position_mm)
        return replace(term, events=replace(term.events, own_level=own_level))

    of_genuine = np.zeros(len(model.genuine.events), np.float32)
    of_genuine[~model.genuine.clean] = densities["scatter"].own
    return replace(
        model,
        level=per_event * np.sum([density.volume for density in densities.values()], axis=0),
        genuine=with_own_level(model.genuine, of_genuine),
        others={name: with_own_level(term, densities[name].own) for name, term in model.others.items()},
    )


def to_simulate(sample: Sample, per_event: float) -> float:
    """How many events. A small sample gets ten for each of its own, and more would not show."""
    return max(per_event * len(sample.events), float(np.clip(10 * len(sample.events), *_FEWEST_SIMULATED)))


def _simulated(model: Model, activity: Activity, events: float, seed: int) -> Term:
    """About so many of the activity's own events."""
    sample = model.sample
    per_decay = float((model.chance * activity.on(model.grid)).sum()) / activity.total / sample.share
    if len(model.genuine.events):
        per_decay /= model.genuine.clean.mean()
    events = min(events, max(_MOST_PER_EVENT * len(sample.events), _FEWEST_EVER))
    most = max(SIMULATED_PER_EVENT * len(sample.events) / per_decay, _MOST_SPARE_DECAYS)
    genuine = model.monte_carlo.events(activity, sample.photons, sample.photons, min(events / per_decay, most), seed)
    if genuine.clean.sum() < 100:
        raise InputError("the physical model cannot be made: almost no simulated decay gives a clean event", "scanner")
    return genuine.scaled(sample.share)


def with_simulation(model: Model, activity: Activity, events: float, seed: int) -> Model:
    """The activity's simulated events set its own scale, the sensitivity's scale, and the scatter."""
    genuine = _simulated(model, activity, events, seed)
    scale = model.genuine_count / genuine.count(model.grid)
    genuine, decays = genuine.scaled(scale), activity.on(model.grid) * np.float32(scale)
    gain = genuine.weight[genuine.clean].sum() / (model.chance * decays).sum()
    model = replace(model, genuine=genuine, activity=decays, survival=model.survival * np.float32(gain))
    return _with_level(model)


def with_crosstalk(model: Model, other: Activity) -> Model:
    """Decays of the other kind that pass for this one. The rarer they are, the fewer need be simulated."""
    sample, seed = model.sample, 0
    other_photons, real_decays = 5 - sample.photons, other.total * sample.share
    decays = min(_FIRST_DECAYS, SIMULATED_PER_EVENT * real_decays)
    while True:
        term = model.monte_carlo.events(other, other_photons, sample.photons, decays, seed).scaled(sample.share)
        passing_at_most = (len(term.events) + 2) * real_decays / decays
        share_of_sample = min(passing_at_most / max(len(sample.events), 1), 1)
        needed = SIMULATED_PER_EVENT * share_of_sample * real_decays
        if decays >= 0.7 * needed:
            return replace(model, others=model.others | {CROSSTALK[sample.photons]: term})
        decays = needed if len(term.events) > 10 else min(needed, 5 * decays)
        seed += 1


def rough_image(model: Model, iterations: int) -> Activity:
    events, options = model.sample.events, model.monte_carlo.options
    if len(events) >= ROUGH_EVENTS:
        events = events[events.uniform("rough image") < 1 / (1 + len(events) // ROUGH_EVENTS)]
    rows = mlem.rows_of(events, model.grid, model)
    subsets = mlem.in_subsets(rows, int(np.clip(rows.shape[1] // 5000, 1, 4)))
    likelihood = mlem.Likelihood(subsets, model.chance * (len(events) / len(model.sample.events)))
    image = mlem.maximise(likelihood, iterations // len(subsets), 0.01, options.backend, options.threads)
    return Activity([(image, model.grid)])


def rough_model(model: Model) -> Model:
    """An image with no scatter taken off gives a first scatter, and that a better image and scatter."""
    if not (histogram(model.sample.events.position_mm, model.grid) * model.acceptance).any():
        raise InputError("no usable events: the scanner has no sensitivity where they lie", "fov_mm")
    for seed, (iterations, simulated) in enumerate(_ROUGH_ROUNDS):
        model = with_simulation(model, rough_image(model, iterations), simulated, seed)
    return model


def _window_sigma_mm(model: Model) -> float:
    """Return the width of the smooth factor's windows. It grows as the events get fewer, or drown in backgrounds."""
    measured = max(model.sample.count(model.grid), 1)
    variance = measured + sum((term.within(model.grid).weight ** 2).sum(dtype=float) for term in model.others.values())
    worth = min(model.genuine_count**2 / variance / measured, 1)  # of one measured event
    sigma_mm = np.clip(300 / len(model.sample.events) ** (1 / 3), *_WINDOW_SIGMAS_MM)
    return min(float(sigma_mm) / worth ** (1 / 3), _WIDEST_WINDOW_MM)


def _smooth_factor(model: Model, genuine: Term, grid: Grid, sigma_mm: float) -> np.ndarray:
    """Return (z, y, x): the factor on the simulated decays with which their events lie as the measured ones do.

    It maximises the Poisson likelihood of the counts in Gaussian windows, by Fisher scoring. The backgrounds' own
    events are subtracted from the measured ones. Only their smooth density is in the weights, so its noise is not.
    """
    others = join_terms(model.others.values())
    origin, lands = voxel_of(genuine.origin_mm, grid), voxel_of(genuine.events.position_mm, grid)

    def windowed(voxel: np.ndarray, weight: np.ndarray | None) -> np.ndarray:
        return smoothed(summed(voxel, grid, weight), grid, sigma_mm)

    measured = windowed(voxel_of(model.sample.events.position_mm, grid), None)
    net = measured - windowed(voxel_of(others.events.position_mm, grid), others.weight)
    background = np.full_like(measured, 1e-3 * measured.mean())  # so that an empty window has a finite weight
    for name, term in model.others.items():
        background += rebinned(density_of(term, model.grid, name == ACCIDENTALS).volume, model.grid, grid)
    clean_weight = genuine.weight * genuine.clean
    factor = np.ones_like(measured)
    for _ in range(_FACTOR_STEPS):
        checkpoint()
        expected = windowed(lands, genuine.weight * np.append(factor, 1)[origin])
        excess = np.append((net - expected) / (expected + background), 0)[lands]
        genuine_share = np.append(np.maximum(expected / (expected + background), _LEAST_GENUINE_SHARE), 1)[lands]
        information = windowed(origin, clean_weight * genuine_share)
        information += 1e-5 * information.mean()
        factor *= 1 + np.clip(windowed(origin, clean_weight * excess) / information, -0.5, 1)
    return factor


def matched(model: Model, image: np.ndarray, grid: Grid, events: float) -> tuple[Activity, Model]:
    """The image, times the smooth factor with which its simulated events lie as the measured ones do.

    Beyond the image's grid, the activity is the rough image's.

    A window holds only some fifty simulated events. A factor that was fitted to them is low where they are many by
    chance, so they would no longer stand for the activity. Each half of them therefore takes the other half's factor.
    Windows so small also bias the factor by a percent or two, which a second one in wide windows takes out.
    """
    body = model.monte_carlo.body
    covered = rebinned(np.ones_like(image), grid, model.grid) * (grid.voxel_mm / model.grid.voxel_mm) ** 3
    parts = [(image, grid), (model.activity * np.maximum(1 - covered, 0), model.grid)]
    genuine = _simulated(model, Activity(parts, body), events, seed=2)
    windows = spanning(model.grid.bounds_mm, 0.7 * _WINDOW_SIGMAS_MM[0], 2 * _voxels_for(len(model.sample.events)))
    sigma_mm, is_first = _window_sigma_mm(model), genuine.events.uniform("factor") < 0.5

    def factor_of(half: np.ndarray) -> np.ndarray:
        return _smooth_factor(model, genuine[half].scaled(2), windows, sigma_mm)

    first, second = map_in_order(factor_of, [is_first, ~is_first], model.monte_carlo.options.threads or core_count())
    of_first, of_second = (sampled(factor, windows, genuine.origin_mm) for factor in (first, second))
    genuine = genuine.scaled(np.where(is_first, of_second, of_first))

    wide_windows = spanning(windows.bounds_mm, 2 * windows.voxel_mm, windows.voxels)
    wide = _smooth_factor(model, genuine, wide_windows, _WIDER * sigma_mm)
    genuine = genuine.scaled(sampled(wide, wide_windows, genuine.origin_mm))
    factor = (first + second) / 2 * resampled(wide, wide_windows, windows)
    activity = Activity([(volume * resampled(factor, windows, own), own) for volume, own in parts], body)
    return activity, replace(model, genuine=genuine, activity=activity.on(model.grid))
