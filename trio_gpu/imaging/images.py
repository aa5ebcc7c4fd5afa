"""From events to an image: lay out the grid, build the likelihood, and run the method."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ..backends.projection import footprint_voxels
from ..physics.body import MATTER_PER_CM
from ..simulation.truth import averaged
from ..values.account import Account
from ..values.codes import MOST_BIAS
from ..values.errors import InputError
from ..values.grid import Grid
from ..values.image import Image
from ..values.progress import progress_bar
from ..values.vertices import Vertices
from . import mlem
from .activity import Activity
from .comparison import compare_chi2, compare_spectra
from .field import Extent, field_of_view
from .listmode import Gaussians, good_vertices, join_gaussians
from .map_checks import check_map, check_overlap
from .model import Model, coarse_grid, first_models, matched, rough_model, to_simulate, with_crosstalk
from .monte_carlo import MonteCarlo
from .options import ImageOptions
from .placing import with_map_in_place
from .report import report
from .samples import Acquired, Sample, pair_sample, threshold_of, triple_sample
from .sensitivity import sensitivity

_MARGIN_SIGMAS, _MOST_MARGIN_MM = 3.5, 150.0
_MODEL_VISITS = 1e10  # about what the physical model costs, as voxel visits
_SIMULATED_PER_EVENT = {2: 0.5, 3: 1}  # by photons; pairs have less background
_FEWEST_FOR_ROUGH_IMAGE = 200
_PAIRS_PER_TRIPLE, _FEWEST_PAIRS = 30, 300_000  # simulated for a ratio; more would lower its error by under 1%


def _check_exposure(acquired: Acquired, options: ImageOptions, half_life_s: float | None, account: Account) -> None:
    if options.seconds:
        return
    reduced = acquired.reduced
    if not reduced.intervals_ps and account.has("cut-short"):
        text = "the input was cut short, so it covers less than the duration that it states"
        account.find("duration-in-doubt", text, "give the time that it covers with --seconds")
    if half_life_s and reduced.clocks_overlap:
        change = reduced.exposure_s(half_life_s) / reduced.exposure_s(half_life_s, one_after_another=True) - 1
        if abs(change) > MOST_BIAS:
            account.find(
                "clocks-overlap",
                "the inputs' clocks cover the same times, as when each starts at zero, so the decay between them is "
                f"unknown. If they follow each other, the activity is at least {abs(change):.0%} higher",
                "Give them one clock that only rises; or if they have no pause between them, their total as --seconds",
                change=change,
            )


def _per_decay(acquired: Acquired, options: ImageOptions, account: Account) -> float:
    """What one decay in a voxel is in the image's unit."""
    if not options.bq_per_ml:
        return 1.0
    stated, isotope = (
        options.seconds or (None if acquired.reduced.intervals_ps else acquired.duration_s),
        acquired.isotope,
    )
    half_life_s = options.half_life_s or (isotope.half_life_s if isotope else None)
    if isotope and half_life_s and abs(half_life_s / isotope.half_life_s - 1) > 0.05:
        text = f"half_life_s is taken as given, but {isotope.name}'s is {isotope.half_life_s:.5g} s"
        account.find("isotope-overruled", text)
    _check_exposure(acquired, options, half_life_s, account)
    if stated:
        rate = math.log(2) / half_life_s if half_life_s else 0
        exposure_s = -math.expm1(-rate * stated) / rate if rate else stated
    elif not (exposure_s := acquired.reduced.exposure_s(half_life_s)) > 0:
        raise InputError("Bq/mL needs the scan's duration, which this input does not tell; give --seconds", "seconds")
    counted, branching = f"{options.photons}-photon annihilations", isotope.branching if isotope else 1
    what = f"{isotope.name}, from its {counted} and {branching:.4g} positrons a decay" if isotope else counted
    when = "at the scan's start" if half_life_s else "averaged over the scan"
    advice = "" if isotope else "; --isotope gives the isotope's own decays"
    account.note(f"the image is in Bq/mL of {what}, {when}, from {exposure_s:.4g} s of exposure{advice}")
    return 1000 / (exposure_s * branching * options.voxel_mm**3)


@dataclass
class Reconstruction:
    """One MLEM problem. Activity outside the field of view needs voxels of its own, or it would pile up at the rim."""

    sample: Sample
    fov: Grid
    acquired: Acquired
    options: ImageOptions
    account: Account
    other_sample: Sample | None = None  # the pairs beside triples, or the triples beside pairs
    is_for_ratio: bool = False  # the triples' noise then hides much of the pairs', so those need less work

    def __post_init__(self) -> None:
        fov, options = self.fov, self.options
        widest = fov.padded(np.full(3, math.ceil(_MOST_MARGIN_MM / fov.voxel_mm)))
        sigma_mm = self.sample.events[widest.holds(self.sample.events.position_mm)].typical_sigma_mm()
        margin_mm = np.minimum(_MARGIN_SIGMAS * sigma_mm, _MOST_MARGIN_MM)
        margin = np.maximum(np.ceil(margin_mm / fov.voxel_mm), 2).astype(int)
        self.grid = fov.padded(margin)
        self.crop = tuple(slice(m, m + n) for m, n in zip(margin, fov.shape, strict=True))
        self.grid.check_size(options.volumes(), options.most_voxels, "with its margin, the grid")
        self.threshold_kev = threshold_of(self.acquired, options, self.account)
        self.per_decay = _per_decay(self.acquired, options, self.account)
        self._check_work()
        self.model: Model | None = None
        self.other: Model | None = None
        if options.body is not None:
            check_overlap(self.sample.events, options.body)
            self._make_models(MonteCarlo(self.acquired, options.body, self.threshold_kev, options))

    def _make_models(self, monte_carlo: MonteCarlo) -> None:
        sample, other = self.sample, self.other_sample
        grid = coarse_grid(self.grid, monte_carlo, max(len(each.events) for each in (sample, other) if each))
        is_rough = other is not None and other.count(grid) >= _FEWEST_FOR_ROUGH_IMAGE
        samples = [sample, other] if other and (is_rough or self.is_for_ratio) else [sample]
        model, *others = first_models(samples, monte_carlo, grid)
        self.other = others[0] if others else None
        if self.other and is_rough:
            self.other = rough_model(self.other)
            model = with_crosstalk(model, Activity([(self.other.activity, grid)]))
        self.model = rough_model(model)

    def _check_work(self) -> None:
        options, stride = self.options, 1 + len(self.sample.events) // 20_000
        events = int(self.grid.holds(self.sample.events.position_mm).sum())
        if options.subsets > 1 and events < 100 * options.subsets:
            raise InputError(f"{events:,} events are too few for {options.subsets} subsets of at least 100", "subsets")
        rows = mlem.rows_of(self.sample.events[::stride], self.grid)
        touched = stride * footprint_voxels(rows, self.grid.voxels).sum()
        visits = options.iterations * (touched + 10 * options.subsets * self.grid.voxels)
        visits += _MODEL_VISITS * (options.body is not None)
        if visits > options.most_visits:
            raise InputError(
                f"this image is {visits / options.most_visits:.1f} times the work that is allowed; use fewer events "
                "or iterations, or larger voxels",
                "iterations",
            )

    def _likelihood(self) -> mlem.Likelihood:
        sample, scanner, model = self.sample, self.acquired.scanner, self.model
        if model:
            chance = model.sensitivity(self.grid)
        else:
            chance = sensitivity(scanner, self.threshold_kev, self.grid, sample.photons, self.options.backend)
            chance *= sample.share if sample.photons == 2 else 1
        if not chance.T[self.crop].any():
            raise InputError(
                f"above {self.threshold_kev:g} keV, the scanner sees no triples from this field of view", "fov_mm"
            )
        subsets = mlem.in_subsets(mlem.rows_of(sample.events, self.grid, model), self.options.subsets)
        drafts = self.options.iterations - 1 if self.is_for_ratio else 0
        return mlem.Likelihood(subsets, chance, model.first_guess(self.grid) if model else None, drafts)

    def _judge(self, model: Model) -> None:
        """The map comes first and the triples' chi2 last, since what one check finds can be the next one's cause."""
        other = self.other if self.other and self.other.activity.any() else None
        pairs, triples = (model, other) if self.sample.photons == 2 else (other, model)
        check_map(model, pairs, self.account)
        if pairs:
            compare_spectra(pairs, triples, self.account)
        report(model, self.account)
        if triples is model:
            compare_chi2(model, self.account)

    def report(self) -> None:
        """Once it has run."""
        scanner, account, unseen = self.acquired.scanner, self.account, self._unseen
        if unseen:
            account.note(f"{unseen:,} vertices lie where the scanner has no sensitivity, and were not used")
        if self.sample.share < 1 and self.sample.photons == 2:
            account.note(f"one pair in {1 / self.sample.share:,.0f} was used, and the image is scaled up for that")
        covered = "attenuation and scatter are not corrected"
        if self.model:
            covered = (
                f"it includes attenuation, the selection, and the efficiency of {scanner.crystal_material} crystals"
            )
        account.note(
            f"the sensitivity is that of a scanner {scanner.radius_mm:g} mm in radius and {scanner.length_mm:g} mm "
            f"long, with a {self.threshold_kev:g} keV threshold; {covered}"
        )
        if self.model:
            self._judge(self.model)
            matter = averaged(self.model.monte_carlo.body.per_cm, self.model.grid, [0]) > MATTER_PER_CM
            matter_mm3 = matter.sum() * self.model.grid.voxel_mm**3
            if len(self.sample.events) < matter_mm3 / self.grid.voxel_mm**3 and not self.options.smooth_fwhm_mm:
                text = "there is under one event a voxel, so single voxels are mostly noise"
                account.find("noisy-voxels", text, "try --smooth-fwhm-mm")

    def run(self) -> tuple[Image, Activity]:
        """The image, and all the activity, within the field of view and beyond."""
        options, likelihood, history, body = self.options, self._likelihood(), list[mlem.Iteration](), self.options.body
        events = sum(rows.shape[1] for rows in likelihood.subsets)
        mu_map = None if body is None else averaged(body.per_cm, self.fov, [0]).T

        def image_of(volume: np.ndarray) -> Image:
            data, done = options.finish(volume, self.crop) * np.float32(self.per_decay), history[-1]
            return Image(
                data,
                self.fov.affine,
                "mlem",
                events - done.unseen,
                self.account,
                done.backend,
                log_likelihood=tuple(each.log_likelihood for each in history),
                unit="Bq/mL" if options.bq_per_ml else "decays",
                photons=self.sample.photons,
                mu_map=mu_map,
                frame=body.mu_map.frame if body and body.mu_map else None,
                isotope=self.acquired.isotope.name if self.acquired.isotope else None,
            )

        def after_each(done: mlem.Iteration) -> None:
            history.append(done)
            if options.callback:
                options.callback(done.number, image_of(done.estimate.image()))
            bar.update()

        with progress_bar(options.progress, options.iterations, " iterations", "MLEM") as bar:
            volume = mlem.maximise(
                likelihood, options.iterations, options.strength, options.backend, options.threads, after_each
            )
        activity = Activity([(volume, self.grid)])
        if self.model:
            simulated = to_simulate(self.sample, _SIMULATED_PER_EVENT[self.sample.photons])
            if self.is_for_ratio and self.other_sample:
                simulated = min(simulated, max(_PAIRS_PER_TRIPLE * len(self.other_sample.events), _FEWEST_PAIRS))
            activity, self.model = matched(self.model, volume, self.grid, simulated)
        self._unseen = history[-1].unseen
        return image_of(activity.parts[0][0]), activity


def _histogram(chunks: Iterable[Gaussians], grid: Grid) -> np.ndarray:
    counts = np.zeros(grid.shape[::-1], np.uint32)
    for events in chunks:
        x, y, z = (grid.in_voxels(events.position_mm[grid.holds(events.position_mm)]) + 0.5).astype(int).T
        np.add.at(counts, (z, y, x), 1)
    return counts


def image_of(chunks: Iterable[Vertices], acquired: Acquired, options: ImageOptions, account: Account) -> Image:
    """Where the field of view is known beforehand, the vertices far from it are not kept."""
    account.enter(*options.idle())
    given, extent = options.grid(), Extent(acquired.scanner, options.grid())
    triples = good_vertices(chunks, options.min_probability, account)
    beside = triple_sample(join_gaussians(triples), acquired) if options.photons == 2 else None
    pairs = pair_sample(acquired) if beside else None

    def seen() -> Iterator[Gaussians]:
        widest = given.padded(np.full(3, math.ceil(_MOST_MARGIN_MM / given.voxel_mm)))
        for events in [pairs.events] if pairs else triples:
            extent.see(events)
            yield events if options.fits_field or options.body else events[widest.holds(events.position_mm)]

    streams = options.method == "histogram" and not options.fits_field
    counts, kept = (_histogram(seen(), given), []) if streams else (None, list(seen()))
    sample = pairs or triple_sample(join_gaussians(kept), acquired)
    kept.clear()
    extent.take_off(sample.accidentals)
    has_background = bool(pairs or acquired.selection or options.body)
    if options.method == "histogram":
        fov = field_of_view(extent, options, has_background, account)
        counts = _histogram([sample.events], fov) if counts is None else counts
        data = options.finish(counts.astype(np.float32), ())
        return Image(
            data, fov.affine, "histogram", int(counts.sum()), account, unit="vertices", photons=options.photons
        )
    if not pairs and options.body is not None and acquired.reduced.pairs:
        beside = pair_sample(acquired)

    def reconstructed(options: ImageOptions) -> Image:
        fov = field_of_view(extent, options, has_background, account)
        problem = Reconstruction(sample, fov, acquired, options, account, beside)
        image = problem.run()[0]
        problem.report()
        return image

    return with_map_in_place(reconstructed, acquired, options, account)
