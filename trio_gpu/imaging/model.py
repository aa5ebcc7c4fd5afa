"""The physical model of a scan: its sensitivity, and the background of scatter and accidentals.

All are smooth, and live on a coarse grid that holds the body. A rough image there is the source of a
simulation, which gives the scatter and the sensitivity's scale. A few such rounds settle both.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..physics.body import MATTER_PER_CM
from ..simulation.truth import averaged
from ..values.account import Account
from ..values.errors import InputError, need
from ..values.grid import Grid
from . import mlem
from .attenuation import survival
from .lattice import denoised, histogram, resampled, sampled, smoothed, spanning, voxel_of
from .lean import Lean
from .listmode import Gaussians
from .replica import Recorded, Replica, Sampler
from .sensitivity import sensitivity

_COARSE_VOXELS = 130_000
_ROUGH_EVENTS = 150_000
_SCATTER_SIGMA_MM, _DENOISING_SIGMA_MM = 9.0, 12.0
_TRIM_SIGMA_MM, _TRIM_EVENTS = 40.0, 2000  # the shape is trimmed only where many simulated events ask for it
_SIMULATED = (20_000, 120_000, 1_000_000)  # events: in an early round, and the least and most in the last
_SIMULATED_PER_EVENT = {2: 0.3, 3: 2}  # by photons: scatter is a far greater share of the triples at depth
_TISSUE_FRACTION = 0.005
_ROUNDS, _WIDTH_BINS = 3, 8
_OUTSIDE_SHARE, _LEAST_OVERLAP = 0.03, 0.01


@dataclass(frozen=True)
class Sample:
    """The events of one image. `accidentals` has rows of x, y, z and a weight, if there were delayed windows."""

    photons: int
    events: Gaussians
    accidentals: np.ndarray | None
    share: float  # of all such events, what the sample holds
    triples_mm: np.ndarray | None = None  # beside pairs: the good triples' vertices


def adaptive_histogram(rows: np.ndarray, grid: Grid) -> np.ndarray:
    """Of weighted places, smoothed the more the fewer they are. Its sum is theirs."""
    counts = histogram(rows[:, :3], grid, rows[:, 3])
    sigma_mm = np.clip(250 / max(len(rows), 1) ** (1 / 4), _SCATTER_SIGMA_MM, 60)
    volume = np.maximum(smoothed(counts, grid, sigma_mm), 0)
    return volume * np.float32(max(counts.sum(), 0) / max(volume.sum(), 1e-20))


class Model:
    """Volumes count the sample's events in each coarse voxel, but `activity`, which counts decays."""

    def __init__(self, sample: Sample, replica: Replica, image_grid: Grid) -> None:
        self.sample, self.replica, self.scanner = sample, replica, replica.acquired.scanner
        self.grid = grid = self._coarse_grid(image_grid)
        self.mu_per_cm = averaged(replica.body.per_cm, grid)
        self.measured = histogram(sample.events.position_mm, grid)
        self._check_overlap()
        self._shape = survival(self.scanner, self.mu_per_cm, grid, sample.photons, replica.threshold_kev)
        self._by_width = np.zeros(1), np.ones(1)  # widths, and how much likelier than usual scatter is at each
        self._geometry = sensitivity(self.scanner, replica.threshold_kev, grid, sample.photons)
        self._lean = Lean(np.log(self._shape), grid)
        self._survival, self._origin_gain = self._shape, np.ones_like(self._shape)
        self.scatter, self.from_triples, self.activity = np.zeros((3, *grid.shape[::-1]), np.float32)
        self.accidentals = self.scatter if sample.accidentals is None else adaptive_histogram(sample.accidentals, grid)
        if not (self.measured * self._geometry).any():
            raise InputError("no usable events: the scanner has no sensitivity where they lie", "fov_mm")
        for number in range(_ROUNDS):
            self._round(number)

    def _check_overlap(self) -> None:
        bounds = self.replica.body.bounds_mm
        places = self.sample.events.position_mm[:: 1 + len(self.sample.events) // 50_000]
        if bounds is not None and ((places > bounds[0]) & (places < bounds[1])).all(axis=1).mean() < _LEAST_OVERLAP:
            low, high, middle = (np.rint(each).astype(int).tolist() for each in (*bounds, np.median(places, axis=0)))
            raise InputError(
                f"the map does not overlap the activity: its body lies from {low} to {high} mm, and the events "
                f"around {middle} mm. Its affine must give scanner millimetres",
                "mu_map",
            )

    def _coarse_grid(self, image_grid: Grid) -> Grid:
        bounds = image_grid.bounds_mm
        if (body := self.replica.body.bounds_mm) is not None:
            bounds = np.array([np.minimum(bounds[0], body[0] - 10), np.maximum(bounds[1], body[1] + 10)])
        bore = self.scanner.geometry.envelope.bore_bounds_mm
        return spanning(np.clip(bounds, *bore), self.scanner.radius_mm / 100, _COARSE_VOXELS)

    def sensitivity(self, grid: Grid) -> np.ndarray:
        """The chance that a decay in each voxel gives a clean event of the sample."""
        geometry = sensitivity(self.scanner, self.replica.threshold_kev, grid, self.sample.photons)
        return geometry * np.exp(resampled(np.log(self._survival), self.grid, grid)) * np.float32(self.sample.share)

    def first_guess(self, grid: Grid) -> np.ndarray:
        """The rough image. Under a background, cold places take many iterations to empty, and this has had some."""
        smooth = smoothed(self.activity, self.grid, 0.8 * self.grid.voxel_mm)
        return resampled(smooth, self.grid, grid) * np.float32((grid.voxel_mm / self.grid.voxel_mm) ** 3)

    def _chance(self) -> np.ndarray:
        return np.maximum(self._geometry, 0.02 * self._geometry.max()) * self._survival * self.sample.share

    def leaning(self, events: Gaussians) -> Gaussians:
        return self._lean.moved(events)

    def background(self, events: Gaussians) -> np.ndarray:
        """For each event, the decays per mm3 that would give as many clean events like it as there are others."""
        others = (self.scatter + self.accidentals + self.from_triples) * self._origin_gain / self._chance()
        weight = np.interp(events.width_mm(), *self._by_width) if self.sample.photons == 3 else 1
        return sampled(others, self.grid, events.position_mm) * weight / self.grid.voxel_mm**3

    def _rough_image(self, iterations: int) -> np.ndarray:
        stride = 1 + len(self.sample.events) // _ROUGH_EVENTS
        rows = mlem.rows_of(self.sample.events[::stride], self.grid, self)
        subsets = mlem.in_subsets(rows, int(np.clip(rows.shape[1] // 5000, 1, 4)))
        likelihood = mlem.Likelihood(subsets, self.sensitivity(self.grid) / stride)
        return mlem.maximise(likelihood, iterations // len(subsets), 0.01, self.replica.backend, self.replica.threads)

    def _calibrate(self, sampler: Sampler, recorded: Recorded) -> None:
        """The transport's clean events set the scale, and trim what the shape left out."""
        grid, clean = self.grid, recorded.true_mm[recorded.clean]
        places = sampler.places(np.random.default_rng(0), 200_000).T
        chance = sampled(self._geometry, grid, places) * np.exp(sampled(np.log(self._shape), grid, places))
        expected = histogram(places, grid, chance) * np.float32(len(clean) / chance.sum())
        cell = (2 * math.sqrt(math.pi) * _TRIM_SIGMA_MM / grid.voxel_mm) ** 3
        found, expected = (smoothed(each, grid, _TRIM_SIGMA_MM) * cell for each in (histogram(clean, grid), expected))
        trim = (found + _TRIM_EVENTS) / (expected + _TRIM_EVENTS)
        scale = len(clean) / recorded.decays / (chance * sampled(trim, grid, places)).mean()
        self._survival = self._shape * trim * np.float32(scale)

    def _weigh_origins(self, recorded: Recorded) -> None:
        """Clean events that land in a voxel come from around it, and at the body's edge from less sensitive places."""
        grid, lands, came_from = self.grid, recorded.position_mm[recorded.clean], recorded.true_mm[recorded.clean]
        log_chance = np.log(self._chance())
        gain = np.exp(np.clip(sampled(log_chance, grid, lands) - sampled(log_chance, grid, came_from), -3, 3))
        gains, events = (smoothed(histogram(lands, grid, each), grid, _SCATTER_SIGMA_MM) for each in (gain, None))
        rare = np.float32(0.01 * events.max())
        self._origin_gain = (gains + rare) / (events + rare)

    def _weigh_widths(self, recorded: Recorded) -> None:
        """A triple with a soft photon has a narrow Gaussian, and is some three times as often scattered."""
        width = Gaussians(recorded.position_mm, recorded.terms_mm2).width_mm()
        quantiles = np.quantile(width[recorded.clean], np.linspace(0, 1, 2 * _WIDTH_BINS + 1))
        scattered = 10 + np.bincount(quantiles[2:-1:2].searchsorted(width[~recorded.clean]), minlength=_WIDTH_BINS)
        self._by_width = quantiles[1::2], scattered / scattered.mean()

    def _pairs_from_triples(self, sampler: Sampler) -> None:
        """Two hard photons of three can pass for a pair. The triples that were measured say how many do."""
        triples, grid = self.sample.triples_mm, self.grid
        if triples is None or len(triples) * self.sample.share < 0.005 * len(self.sample.events):
            return
        as_triples, as_pairs = (self.replica.record(sampler, 3, hits, _SIMULATED[0], 0) for hits in (3, 2))
        measured, simulated = (smoothed(histogram(each, grid), grid, 15) for each in (triples, as_triples.position_mm))
        weight = sampled(measured / (simulated + 1e-3 * simulated.max() + 1e-20), grid, as_pairs.true_mm)
        weight *= self.sample.share * as_triples.decays / as_pairs.decays
        self.from_triples = smoothed(histogram(as_pairs.position_mm, grid, weight), grid, _SCATTER_SIGMA_MM)

    def _round(self, number: int) -> None:
        last, photons = number == _ROUNDS - 1, self.sample.photons
        self.activity = self._rough_image(24 if number else 8)
        sampler = Sampler([(self.activity, self.grid)])
        wanted = _SIMULATED_PER_EVENT[photons] * len(self.sample.events)
        events = int(np.clip(wanted, *_SIMULATED[1:])) if last else _SIMULATED[0]
        recorded = self.replica.record(sampler, photons, photons, events, number)
        if recorded.clean.sum() < 100:
            raise InputError(
                "the physical model cannot be made: almost no simulated decay gives a clean event", "scanner"
            )
        self._calibrate(sampler, recorded)
        if number == 1:
            self._pairs_from_triples(sampler)
        # Scaled so that the simulation gives as many events as were measured, whatever the rough image's total.
        genuine = max(self.measured.sum() - self.accidentals.sum() - self.from_triples.sum(), 0)
        scale = genuine / max(self.grid.holds(recorded.position_mm).sum(), 1)
        scatter = histogram(recorded.position_mm[~recorded.clean], self.grid)
        self.scatter = denoised(scatter, self.grid, _DENOISING_SIGMA_MM) * np.float32(scale)
        self._weigh_origins(recorded)
        self._find_outside_share(recorded)
        if photons == 3:
            self._weigh_widths(recorded)
            self._lean.fit(recorded, self.activity, self.replica.backend, self.replica.threads)

    def _find_outside_share(self, recorded: Recorded) -> None:
        """By how many more events lie outside the body than its own decays would put there.

        The image cannot tell, since with few counts it takes each lone scattered event for activity.
        """
        grid, matter = self.grid, self.mu_per_cm > MATTER_PER_CM
        outside = ~need("scipy.ndimage", "image").binary_dilation(matter)
        from_body = np.append(matter, False)[voxel_of(recorded.true_mm, grid)]
        simulated = histogram(recorded.position_mm[from_body], grid)
        genuine = self.measured - self.accidentals - self.from_triples
        expected, found = (float(each[outside].sum() / max(each.sum(), 1)) for each in (simulated, genuine))
        error = math.sqrt(self.measured.sum()) / 2 / max(genuine.sum(), 1)
        share = min((found - expected) / max(1 - expected, 0.01), 1)
        self.outside_share = share if share > _OUTSIDE_SHARE + 4 * error else 0

    def _report_two_photon_decays(self, account: Account) -> None:
        """Triples alone do not tell how many there were, so they cannot be taken off."""
        passing = self.replica.two_photon_share(Sampler([(self.activity, self.grid)]))
        share = min(passing * self.activity.sum() / _TISSUE_FRACTION / self.measured.sum(), 1)
        if share > 0.05:
            account.warn(
                f"in this scanner two-photon decays pass the selection: if {_TISSUE_FRACTION:.1%} of decays give three "
                f"photons, they are up to {share:.0%} of the triples. The ratio is corrected for them, but no image is"
            )

    def report(self, account: Account) -> None:
        what, events = "pairs" if self.sample.photons == 2 else "triples", float(self.measured.sum())
        shares = f"scatter is an estimated {self.scatter.sum() / events:.1%}"
        if self.from_triples.any():
            shares += f", three-photon decays {self.from_triples.sum() / events:.1%}"
        if self.sample.accidentals is not None:
            shares += f", and accidentals are {self.accidentals.sum() / events:.1%}"
        account.note(f"of the {what} in and around the field of view, {shares}; the image is corrected for these")
        if self.sample.accidentals is None:
            account.note(
                f"accidentals are not corrected among the {what}: this input cannot give delayed windows, which need "
                "singles with no ids under the standard selection, or the .pairs file made from them"
            )
        if self.sample.photons == 3 and self.replica.acquired.windowed:
            self._report_two_photon_decays(account)
        if not self.replica.body.is_air and self.outside_share:
            account.warn(
                f"about {self.outside_share:.0%} of the {what} come from activity outside the body of the mu-map. Is "
                "the map shifted, mirrored or flipped? Its affine must give scanner millimetres; see its outline in "
                "the picture"
            )
