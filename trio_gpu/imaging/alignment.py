"""`align_map`: find a map's mirroring and shift from the pairs.

A search against pairs that were simulated in air finds the place roughly. Each later round simulates the body where
it has been put, with its scatter, and moves it by what is left.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from ..physics.body import AIR, MATTER_PER_CM, Body, continued, cut_faces
from ..physics.bore import inside_scanner
from ..values.errors import InputError
from ..values.findings import Finding
from ..values.placement import Placement
from ..values.progress import checkpoint
from .activity import Activity
from .consistency import Mixture, Rival, Verdict, leaning, mirrorings, mixture_of
from .lattice import rebinned, sampled, spanning
from .model import Model, coarse_grid, first_models, rough_image, with_simulation
from .monte_carlo import MonteCarlo
from .options import ImageOptions
from .projections import Projections
from .samples import Acquired, Sample

ALIGNING_PAIRS = 1_600_000  # are kept for it, where the image is of triples
FEWEST_ALIGNING_PAIRS = 3000
_SEARCH_PAIRS, _SIFTING_PAIRS, _ROUND_PAIRS, _LAST_ROUND_PAIRS = 12_000, 25_000, 150_000, 800_000
_MOST_STARTS, _REFINED_STARTS, _START_SPACING = 150, 2, 0.035  # the last is of the scanner's radius
_ASTRAY = 0.06  # of the activity: so much more than at best may lie outside a start's body
_CLEAN_SHARE = 0.8  # for the search, whose simulation has no scatter
_MOST_ROUNDS, _SETTLED_MM = 6, 1.5
_MOST_WEIGHED = 3  # mirrorings, with all the pairs
_RESPONSE = 0.6  # the share of a small shift that one round sees, at least; the image takes up the rest
_LEANS, _SIGNIFICANT, _UNSURE_MM = 0.25, 3.0, 2.0
_ALIKE = 2.0  # in log-likelihood


@dataclass(frozen=True)
class Simulator:
    pairs: Sample
    acquired: Acquired
    threshold_kev: float
    options: ImageOptions

    def model(self, body: Body, most: int) -> Model:
        """Of the pairs in that body, with up to so many simulated."""
        monte_carlo = MonteCarlo(self.acquired, body, self.threshold_kev, self.options)
        pairs = self.pairs.events
        places_mm = pairs.position_mm[pairs.uniform("extent") < 50_000 / len(pairs)]
        low, high = np.quantile(places_mm, [0.1, 0.9], axis=0)
        margin_mm = (high - low) * (0.6 if body.is_air else 0.2) + 10
        around = spanning(np.array([low - margin_mm, high + margin_mm]), 1, 1000)
        (model,) = first_models([self.pairs], monte_carlo, coarse_grid(around, monte_carlo))
        simulated = min(4 * len(self.pairs.events), most)
        if body.is_air:
            return with_simulation(model, rough_image(model, 16), simulated, 0)
        model = with_simulation(model, rough_image(model, 8), min(simulated, 30_000), 0)
        return with_simulation(model, Activity(rough_image(model, 40).parts, body), simulated, 1)


def _starts(in_air: Model, projections: Projections, axes: np.ndarray) -> np.ndarray:
    """(n, xyz): shifts of the mirrored map that put the activity into its matter, spread evenly over all that do."""
    spacing_mm, own = _START_SPACING * in_air.monte_carlo.acquired.scanner.radius_mm, projections.grid
    step_mm = max(spacing_mm / 2, own.voxel_mm)
    of_activity = spanning(in_air.grid.bounds_mm, step_mm, np.inf)
    of_map = spanning(np.sort(own.bounds_mm @ axes.T, axis=0), step_mm, np.inf)
    z, y, x = np.meshgrid(*(of_map.axis_mm(axis) for axis in (2, 1, 0)), indexing="ij")
    mu = sampled(projections.mu_per_cm, own, np.column_stack([x.ravel(), y.ravel(), z.ravel()]) @ axes)
    matter = (mu.reshape(x.shape) > 5 * MATTER_PER_CM).astype("f4")
    events = rebinned(in_air.activity * in_air.chance, in_air.grid, of_activity)
    inside = scipy.signal.fftconvolve(events / events.sum(), matter[::-1, ::-1, ::-1])

    index = np.argwhere(inside > inside.max() - _ASTRAY)
    index = index[np.argsort(-inside[tuple(index.T)])]
    last_mm = of_map.first_mm + step_mm * (np.array(of_map.shape) - 1)
    shifts_mm = of_activity.first_mm - last_mm + step_mm * index[:, ::-1]
    while len(best_in_cube := np.unique(shifts_mm // spacing_mm, axis=0, return_index=True)[1]) > _MOST_STARTS:
        spacing_mm *= 1.25
    return shifts_mm[best_in_cube]


def _search(in_air: Model, body: Body) -> Verdict:
    """The best place of the best mirroring."""
    mixture, found = mixture_of(in_air, _SEARCH_PAIRS), list[Verdict]()
    mixture = replace(mixture, clean_share=np.full_like(mixture.clean_share, _CLEAN_SHARE))
    projections = Projections(body, mixture.steepest)
    for axes in mirrorings():
        checkpoint()
        rival = Rival(mixture, projections, axes)
        starts = sorted(_starts(in_air, projections, axes), key=rival.gain_at)[-_REFINED_STARTS:]
        found += map(rival.best, starts)
    return max(found, key=lambda each: each.gain)


def _rough_place(simulator: Simulator, body: Body) -> Body:
    """A CT may end within the patient, who is then taken to go on, if the pairs prefer that."""
    assert body.mu_map is not None
    in_air, ends = simulator.model(AIR, 3 * _SEARCH_PAIRS), [f for f in cut_faces(body) if f[0] == body.mu_map.axial]
    bodies = [body, continued(body, ends, 2 * body.radius_mm)] if ends else [body]
    verdict, chosen = max(((_search(in_air, each), each) for each in bodies), key=lambda both: both[0].gain)
    return chosen.moved(verdict.placement)


@dataclass(frozen=True)
class _Outcome:
    """The best move, the other mirrorings that the pairs do not rule out, and those of them that fit just as well."""

    move: Verdict
    possible: Sequence[Placement] = ()
    alike: Sequence[Placement] = ()

    @property
    def is_mirrored(self) -> bool:
        return not np.array_equal(self.move.placement.axes, np.eye(3))


def _compared(mixture: Mixture, projections: Projections, others: list[np.ndarray]) -> _Outcome:
    mixture, centre_mm = mixture.under(projections), projections.centre_of_mass_mm
    own = Rival(mixture, projections, np.eye(3)).best(np.zeros(3))
    best, most_sigmas, possible = own, _SIGNIFICANT, []
    for axes in others:
        rival = Rival(mixture, projections, axes).best(own.placement.shift_mm + centre_mm - axes @ centre_mm)
        lean = leaning(mixture, own, rival.integral)
        if lean.value > max(_LEANS, most_sigmas * lean.error):
            best, most_sigmas = rival, lean.value / lean.error
        if lean.value + _SIGNIFICANT * lean.error > 2 * _LEANS:
            possible.append((rival.placement, rival.gain > own.gain - _ALIKE))
    return _Outcome(best, [each for each, _ in possible], [each for each, is_alike in possible if is_alike])


def _round(simulator: Simulator, body: Body, most: int) -> _Outcome:
    """Most mirrorings are ruled out by a few of the pairs, and the rest are tried on more."""
    model = simulator.model(inside_scanner(body, simulator.acquired.scanner, "align_map"), most)
    few = mixture_of(model, _SIFTING_PAIRS)
    projections = Projections(body, few.steepest)
    found = _compared(few, projections, mirrorings()[1:])
    for pairs in sorted({_ROUND_PAIRS, most}):
        if found.is_mirrored:
            break
        others = [each.axes for each in found.possible]
        if pairs > _ROUND_PAIRS and len(others) > _MOST_WEIGHED:
            return replace(found, move=_compared(mixture_of(model, pairs), projections, []).move)
        found = _compared(mixture_of(model, pairs), projections, others)
    return found


def _settled(simulator: Simulator, body: Body) -> tuple[Placement, _Outcome, np.ndarray]:
    """Where the last round began, what it found, and the standard errors of its shift."""
    most = _ROUND_PAIRS
    for left in reversed(range(_MOST_ROUNDS)):
        found = _round(simulator, body, most)
        step_mm, sigma_mm = np.abs(found.move.placement.shift_mm), found.move.sigma[:3]
        is_still = not found.is_mirrored and (step_mm < _SETTLED_MM + sigma_mm).all()
        if (is_still and most == _LAST_ROUND_PAIRS) or not left:
            break
        body = body.moved(found.move.placement)
        most = _LAST_ROUND_PAIRS if is_still or left == 1 else most
    return body.placement, found, np.hypot(sigma_mm, 0 if is_still else step_mm) / _RESPONSE


def _simplest(fitting: list[Placement], given: Placement) -> Placement:
    """Of those that fit alike, the one that changes the map's axes least."""
    order = [(axes @ given.axes).tolist() for axes in mirrorings()]
    return min(fitting, key=lambda each: order.index(each.axes.tolist()))


def _findings(chosen: Placement, others: list[str], sigma_mm: np.ndarray) -> list[Finding]:
    errors = ", ".join(f"{max(mm, 0.1):.1f}" for mm in sigma_mm)
    sure = "; every other mirroring is ruled out" * (not others)
    text = f"the map is aligned as by {chosen.flags}; the shift's standard errors are about {errors} mm{sure}"
    values = {"map_axes": chosen.axes_text, "map_shift_mm": chosen.shift_mm.tolist()}
    found = [Finding("map-aligned", text, values=values)]
    advice = "Regions and overlays are right only if that is; if you know, give --map-axes and --map-shift-mm"
    if others:
        listed = " or ".join(others) if len(others) <= _MOST_WEIGHED else f"{len(others)} others"
        text = (
            f"the body is too symmetric, or the pairs are too few, to tell the map's mirroring: {chosen.axes_text} is "
            f"taken, but {listed} would fit as well"
        )
        found.append(Finding("unsure-mirroring", text, advice))
    if unsure := [name for name, mm in zip("xyz", sigma_mm, strict=True) if mm > _UNSURE_MM]:
        text = (
            f"the map's shift along {' and '.join(unsure)} is known only to about {sigma_mm.max():.0f} mm: the body is "
            "too symmetric that way, or the pairs are too few"
        )
        found.append(Finding("unsure-shift", text, advice, {"sigma_mm": sigma_mm.tolist()}))
    return found


def aligned(body: Body, simulator: Simulator) -> tuple[Body, list[Finding]]:
    """Return the body where the pairs put it, and the findings that say where that is, and how sure."""
    if (pairs := len(simulator.pairs.events)) < FEWEST_ALIGNING_PAIRS:
        cause = f"{pairs:,} pairs are too few to align the map"
        raise InputError(f"{cause}; it needs {FEWEST_ALIGNING_PAIRS:,}", "align_map")
    before, found, sigma_mm = _settled(simulator, _rough_place(simulator, body))
    best = _simplest([each.after(before) for each in (found.move.placement, *found.alike)], body.placement)
    chosen = Placement(best.axes, best.shift_mm.round(1))  # so that the flags give the very same map
    possible = {each.after(before).axes_text for each in (found.move.placement, *found.possible)}
    placed = inside_scanner(body.moved(chosen.after(body.placement.undone)), simulator.acquired.scanner, "align_map")
    return placed, _findings(chosen, sorted(possible - {chosen.axes_text}), sigma_mm)
