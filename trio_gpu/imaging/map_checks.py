"""Whether the data contradict the body's map, and why. docs/maps.md lists the checks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy

from ..physics.body import MATTER_PER_CM, Body, continued, cut_faces
from ..physics.bore import placing_advice
from ..physics.mu_map import WATER_PER_CM, typical_per_cm
from ..values.account import Account
from ..values.codes import OF_CALIBRATION
from ..values.errors import InputError
from ..values.findings import Finding
from ..values.placement import Placement
from ..values.scanner import Scanner
from .consistency import Mixture, Rival, Verdict, leaning, mirrorings, mixture_of
from .lattice import filled_mm3, histogram, smoothed, voxel_of
from .listmode import Gaussians
from .model import Model
from .projections import Projections
from .samples import NAMES

_OUTSIDE_SHARE, _LEAST_OVERLAP = 0.03, 0.01
_MOST_PAIRS, _FEWEST_PAIRS = 60_000, 2000
_LEAST_GAIN = 18  # in log-likelihood: six standard errors
_LEAST_EFFECT = 0.02  # the root mean square by which a fault changes the share of pairs in each direction
_LEAST_SHIFT_MM, _LEAST_SCALING, _LEANS = 3.0, 0.2, 0.3
_SOFTER_PER_CM = 0.125  # water has 0.154 at 140 keV, and 0.19 at a CT's 70
_BEYOND_SIDES_MM = 30.0
_EXTEND = "give a map that covers the body wherever the scanner sees it"
_SHARP_MM, _BLURRED_MM, _MOST_SWELLING = 4.0, 12.0, 3.0


def check_overlap(events: Gaussians, body: Body) -> None:
    bounds, places = body.bounds_mm, events.position_mm[:: 1 + len(events) // 50_000]
    if bounds is not None and ((places > bounds[0]) & (places < bounds[1])).all(axis=1).mean() < _LEAST_OVERLAP:
        low, high, middle = (np.rint(each).astype(int).tolist() for each in (*bounds, np.median(places, axis=0)))
        raise InputError(
            f"the map does not overlap the activity: its body lies from {low} to {high} mm, and the events "
            f"around {middle} mm; {placing_advice(body, np.array(middle))}",
            "mu_map",
        )


def _outside_share(model: Model) -> float:
    """By how many more events lie outside the body than its own decays would put there; zero if by chance.

    The image cannot tell, since with few counts it takes each lone scattered event for activity.
    """
    grid, genuine = model.grid, model.genuine
    matter = model.monte_carlo.mu_per_cm(grid) > MATTER_PER_CM
    outside = ~scipy.ndimage.binary_dilation(matter)
    from_body = np.append(matter, False)[voxel_of(genuine.origin_mm, grid)]
    simulated = histogram(genuine.events.position_mm[from_body], grid)
    net = histogram(model.sample.events.position_mm, grid)
    for term in model.others.values():
        net -= histogram(term.events.position_mm, grid, term.weight)
    expected, found = (float(each[outside].sum() / max(each.sum(), 1)) for each in (simulated, net))
    error = math.sqrt(model.sample.count(grid)) / 2 / model.genuine_count
    share = min((found - expected) / max(1 - expected, 0.01), 1)
    return share if share > _OUTSIDE_SHARE + 4 * error else 0


def _cuts(body: Body, scanner: Scanner) -> Iterator[tuple[str, list[tuple[int, int]], float]]:
    """Where the map may end within the body: the place's name, its faces, and how far the body might go on."""
    assert body.mu_map is not None
    volume, faces, envelope = body.mu_map, cut_faces(body), scanner.geometry.envelope
    ends = {}
    for axis, end in faces:
        middle = (np.array(volume.data.shape) - 1) / 2
        middle[axis] *= -2 * end
        z_mm = float(volume.places(middle[:, None])[2, 0])
        if axis == volume.axial and abs(z_mm - envelope.centre_mm[2]) < 0.45 * envelope.length_mm:
            ends[f"{z_mm:.0f}"] = axis, end
    for name, face in ends.items():
        yield f"z = {name} mm", [face], 2 * body.radius_mm
    if len(ends) == 2:
        yield f"z = {' and '.join(ends)} mm", list(ends.values()), 2 * body.radius_mm
    if sides := [face for face in faces if face[0] != volume.axial]:
        yield "its sides", sides, _BEYOND_SIDES_MM


@dataclass(frozen=True)
class _Trial:
    """Each method tries one kind of fault. If the pairs show it, it gives the gain in log-likelihood and a finding."""

    body: Body
    mixture: Mixture
    projections: Projections

    def _shows(self, gain: float) -> bool:
        return gain > max(_LEAST_GAIN, _LEAST_EFFECT**2 * self.mixture.weight / 2)

    def _rival(self, axes: np.ndarray | None = None) -> Rival:
        return Rival(self.mixture, self.projections, np.eye(3) if axes is None else axes)

    def _mirrored(self, shifted: Verdict) -> Iterator[tuple[float, Finding]]:
        centre_mm, gains = self.projections.centre_of_mass_mm, []
        for axes in mirrorings()[1:]:
            tried = Placement(axes, shifted.placement.shift_mm + centre_mm - axes @ centre_mm)
            lean = leaning(self.mixture, shifted, self._rival(axes).integral_at(tried.shift_mm))
            gains.append((lean.value / lean.error, tried))
        most = max(sigmas for sigmas, _ in gains)
        simplest = next(placement for sigmas, placement in gains if sigmas > most - 0.5)
        found = self._rival(simplest.axes).best(simplest.shift_mm)
        lean = leaning(self.mixture, shifted, found.integral)
        if lean.value > _LEANS and self._shows(gain := (lean.value / lean.error) ** 2 / 2):
            is_lps = found.placement.axes_text == "-x,-y,z"
            cause = "turned by 180°, as between LPS and RAS" if is_lps else "mirrored or turned"
            yield shifted.gain + gain, Finding("misplaced-map", f"seems {cause}", self._better_with(found))

    def _better_with(self, verdict: Verdict) -> str:
        return f"it fits better with {verdict.placement.after(self.body.placement).flags}"

    def misplaced(self) -> Iterator[tuple[float, Finding]]:
        shifted = self._rival().best(np.zeros(3))
        if self._shows(shifted.gain) and (mm := np.linalg.norm(shifted.placement.shift_mm)) > _LEAST_SHIFT_MM:
            text = f"seems shifted by {mm:.0f} mm or more"
            yield shifted.gain, Finding("misplaced-map", text, self._better_with(shifted), {"shift_mm": float(mm)})
        yield from self._mirrored(shifted)

    def scaled(self) -> Iterator[tuple[float, Finding]]:
        assert self.body.mu_map is not None
        found, typical = self._rival().best(np.zeros(3), shifts=False, scales=True), typical_per_cm(self.body.mu_map)
        if self._shows(found.gain) and abs(found.scale - 1) > _LEAST_SCALING:
            cause = "be for another energy than 511 keV" if found.scale < 1 else "be too thin, or to lack matter"
            evidence = f"its typical value is {typical:.3f}/cm, and the pairs show {found.scale:.2f} times that"
            advice = "give the mu-map at 511 keV, or the CT with --ct; if it is right, the stated crt_ps may be wrong"
            yield found.gain, Finding("map-values", f"seems to {cause}: {evidence}", advice, {"scale": found.scale})

    def cut_off(self, scanner: Scanner) -> Iterator[tuple[float, Finding]]:
        for place, faces, length_mm in _cuts(self.body, scanner):
            longer = Projections(continued(self.body, faces, length_mm), self.mixture.steepest)
            if self._shows(gain := Rival(self.mixture, longer, np.eye(3)).gain_at(np.zeros(3))):
                text = f"seems cut off within the body: it ends at {place}, but the pairs show matter beyond"
                yield gain, Finding("map-cut-off", text, _EXTEND)


def _advice(model: Model) -> str:
    return "is it this scan's map?" if model.monte_carlo.options.align_map else "--align-map finds its place"


def _is_pointlike(pairs: Model) -> bool:
    """Whether the activity lies in points or lines, which swell when they are blurred.

    Their image is wider than they are. Its lines then stray from theirs, just as if the map were too dense.
    """
    sharp, blurred = (smoothed(pairs.activity, pairs.grid, mm) for mm in (_SHARP_MM, _BLURRED_MM))
    return filled_mm3(blurred, pairs.grid) > _MOST_SWELLING * filled_mm3(sharp, pairs.grid)


def _faults(pairs: Model, account: Account) -> list[Finding] | None:
    """Return those that the pairs show, the one that explains them best first; or None if they are too few to tell."""
    body, mixture = pairs.monte_carlo.body, mixture_of(pairs, _MOST_PAIRS)
    if len(mixture.cell) < _FEWEST_PAIRS:
        return None
    projections = Projections(body, mixture.steepest)
    trial = _Trial(body, mixture.under(projections), projections)
    if len(trial.mixture.cell) < _FEWEST_PAIRS:
        return None
    faults = [(gain, replace(fault, advice=f"{fault.advice}; {_advice(pairs)}")) for gain, fault in trial.misplaced()]
    faults += trial.cut_off(pairs.monte_carlo.acquired.scanner)
    if _is_pointlike(pairs):
        account.note("the image is one of points or lines, so the pairs cannot check the mu-map's values")
    else:
        faults += trial.scaled()
    return [fault for _, fault in sorted(faults, key=lambda each: -each[0])]


def _suspicions(body: Body, scanner: Scanner) -> Iterator[Finding]:
    """From the map alone. A phantom's mu-map may well end where the phantom does, but a CT seldom."""
    assert body.mu_map is not None
    if not body.is_ct and (typical := typical_per_cm(body.mu_map)) > _SOFTER_PER_CM:
        text = f"may be for another energy: its typical value is {typical:.3f}/cm, and water's is {WATER_PER_CM}"
        yield Finding("map-values", text, "give the mu-map at 511 keV, or the singles, whose pairs can check it")
    if places := [place for place, _, _ in _cuts(body, scanner) if body.is_ct and "z" in place]:
        text = f"may be cut off within the body, since it ends in matter at {places[-1]}"
        yield Finding("map-cut-off", text, _EXTEND)


def check_map(model: Model, pairs: Model | None, account: Account) -> None:
    """Wrong times also put events outside the body, and the map is then not to blame."""
    body = model.monte_carlo.body
    if body.mu_map is None or account.has(*OF_CALIBRATION):
        return
    if (faults := _faults(pairs, account) if pairs else None) is None:
        text = "without enough pairs, the mu-map is checked only by its values and the activity's outline"
        account.find("map-unchecked", text)
        faults = list(_suspicions(body, model.monte_carlo.acquired.scanner))
    if share := _outside_share(model):
        outside = (
            f"about {share:.0%} of the {NAMES[model.sample.photons]} come from activity outside the body of the "
            "mu-map, as when it is shifted, mirrored or cut off"
        )
        if faults:
            account.enter(faults[0].of(f"{outside}. It"))
        else:
            account.find("misplaced-map", outside, _advice(model), outside_share=share)
    elif faults:
        account.enter(faults[0].of("the mu-map"))
