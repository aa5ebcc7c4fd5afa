"""Whether the map and the labels fit the data, and what a model says of its scan."""

import math

import numpy as np

from ..physics.body import MATTER_PER_CM, Body
from ..simulation.truth import averaged
from ..values.account import Account
from ..values.errors import InputError, need
from ..values.scanner import Scanner
from ..values.volume import Volume
from .lattice import histogram, voxel_of
from .listmode import Gaussians
from .model import CROSSTALK, Model
from .monte_carlo import Activity
from .samples import NAMES, live_fractions

_OUTSIDE_SHARE, _LEAST_OVERLAP, _MOST_REGIONS = 0.03, 0.01, 255
_TISSUE_FRACTION, _PILOT_DECAYS = 0.005, 1_500_000


def check_overlap(events: Gaussians, body: Body) -> None:
    bounds, places = body.bounds_mm, events.position_mm[:: 1 + len(events) // 50_000]
    if bounds is not None and ((places > bounds[0]) & (places < bounds[1])).all(axis=1).mean() < _LEAST_OVERLAP:
        low, high, middle = (np.rint(each).astype(int).tolist() for each in (*bounds, np.median(places, axis=0)))
        raise InputError(
            f"the map does not overlap the activity: its body lies from {low} to {high} mm, and the events "
            f"around {middle} mm. Its affine must give scanner millimetres",
            "mu_map",
        )


def checked_labels(
    labels: Volume, calibrate: tuple[int, float] | None, body: Body, scanner: Scanner, account: Account
) -> np.ndarray:
    """Needs no events, so that it can come before they are read."""
    labels.check("regions")
    values = np.unique(labels.data)
    named = values[values != 0].astype(int)
    if (values != np.rint(values)).any() or not 0 < len(named) <= _MOST_REGIONS:
        raise InputError(
            f"{labels.where}: it must label 1 to {_MOST_REGIONS} regions with whole numbers, and the rest 0", "regions"
        )
    if calibrate and calibrate[0] not in named:
        raise InputError(f"{labels.where}: it has no region {calibrate[0]} to calibrate by", "calibrate")
    low, high = scanner.geometry.envelope.bore_bounds_mm[..., None]
    usable: set[float] = set()
    for first, plane in enumerate(labels.data):
        places = labels.places(np.array([np.full(np.count_nonzero(plane), first), *np.nonzero(plane)]))
        seen = ((places > low) & (places < high)).all(axis=0) & (body.is_air | (body.per_cm(*places) > MATTER_PER_CM))
        usable.update(np.unique(plane[plane != 0][seen]).tolist())
    where = "within the scanner" + " and in the body of the mu-map" * (not body.is_air)
    advice = "Its affine must give scanner millimetres"
    if not usable:
        raise InputError(
            f"{labels.where}: none of its regions overlaps the activity: none lies {where}. {advice}", "regions"
        )
    if calibrate and calibrate[0] not in usable:
        raise InputError(f"{labels.where}: region {calibrate[0]}, to calibrate by, does not lie {where}", "calibrate")
    if lost := [str(label) for label in named if label not in usable]:
        account.warn(f"{labels.where}: these regions do not lie {where}: {', '.join(lost)}. {advice}")
    return named


def _outside_share(model: Model) -> float:
    """By how many more events lie outside the body than its own decays would put there; zero if by chance.

    The image cannot tell, since with few counts it takes each lone scattered event for activity.
    """
    grid, genuine = model.grid, model.genuine
    matter = averaged(model.monte_carlo.body.per_cm, grid) > MATTER_PER_CM
    outside = ~need("scipy.ndimage", "image").binary_dilation(matter)
    from_body = np.append(matter, False)[voxel_of(genuine.origin_mm, grid)]
    simulated = histogram(genuine.events.position_mm[from_body], grid)
    net = histogram(model.sample.events.position_mm, grid)
    for term in model.others.values():
        net -= histogram(term.events.position_mm, grid, term.weight)
    expected, found = (float(each[outside].sum() / max(each.sum(), 1)) for each in (simulated, net))
    error = math.sqrt(model.sample.count(grid)) / 2 / model.genuine_count
    share = min((found - expected) / max(1 - expected, 0.01), 1)
    return share if share > _OUTSIDE_SHARE + 4 * error else 0


def _warn_of_two_photon_decays(model: Model, account: Account) -> None:
    """Without pairs, the number of two-photon decays is unknown, so those that pass cannot be taken off."""
    at_tissue = Activity([(model.activity / _TISSUE_FRACTION, model.grid)])
    passing = model.monte_carlo.events(at_tissue, 2, 3, _PILOT_DECAYS, 0).count(model.grid)
    if (share := min(passing / model.sample.count(model.grid), 1)) > 0.05:
        account.warn(
            f"in this scanner two-photon decays pass the selection: if {_TISSUE_FRACTION:.1%} of decays give three "
            f"photons, they are up to {share:.0%} of the triples. To correct for them, give the singles, or the .pairs "
            "file of trio reconstruct --pairs"
        )


def report_backgrounds(model: Model, account: Account) -> None:
    what, events = NAMES[model.sample.photons], max(model.sample.count(model.grid), 1)
    shares = {name: max(term.count(model.grid), 0) / events for name, term in model.backgrounds.items()}
    text = f"scatter is an estimated {shares.pop('scatter'):.1%}"
    text += "".join(f", {name} are {share:.1%}" for name, share in shares.items())
    account.note(f"of the {what} in and around the field of view, {text}; these are corrected for")
    if model.sample.accidentals is None:
        account.note(
            f"accidentals are not corrected among the {what}: this input cannot give delayed windows, which need "
            "singles with no ids under the standard selection, or the .pairs file made from them"
        )


def report(model: Model, account: Account) -> None:
    acquired, photons = model.monte_carlo.acquired, model.sample.photons
    report_backgrounds(model, account)
    recorded = acquired.side.singles_by_block
    if recorded.any() and (live := live_fractions(acquired)) is not None:
        lost = 1 - recorded.sum() / (recorded / np.maximum(live[: len(recorded)], 1e-3)).sum()
        account.note(f"dead time cost {lost:.1%} of the singles, which is corrected for")
    elif acquired.scanner.dead_time_ns:
        account.warn(
            f"the scanner's dead time of {acquired.scanner.dead_time_ns:g} ns is not corrected for: that needs singles "
            "with no ids, or the .pairs file made from them with this scanner"
        )
    if photons == 3 and acquired.windowed and CROSSTALK[3] not in model.others:
        _warn_of_two_photon_decays(model, account)
    # Wrong times also put events outside the body, and the map is then not to blame.
    if not (model.monte_carlo.body.is_air or account.needs_calibration) and (share := _outside_share(model)):
        account.warn(
            f"about {share:.0%} of the {NAMES[photons]} come from activity outside the body of the mu-map. Is the map "
            "shifted, mirrored or flipped? Its affine must give scanner millimetres; see its outline in the picture"
        )
