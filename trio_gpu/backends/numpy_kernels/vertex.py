"""A chunk of events in, their vertices out."""

import numpy as np

from ...values.scanner import LIGHT_MM_PER_PS
from ...values.vertices import NO_TIME, Status
from ..settings import Settings
from .closed_form import energy_solution, trilaterate
from .covariance import covariance
from .descent import newton_step
from .linear import curvature, curvature_floor, linearise
from .nelder_mead import nelder_mead
from .placement import place_hits, spread_of
from .plane import NEVER, Array, decay_plane, in_plane, input_status, least, order_hits
from .posterior import TOTAL_KEV, decay_path, misfit, rays_from
from .start import find_start

UNCONVERGED_GAIN = 0.01
NEAREST_HIT = {"trio": 2e-5, "ereco": 1.2e-6}
WIDEST = {"trio": 1, "ereco": 0.25}


def after(first: Array, offset_ps: Array) -> Array:
    if first.dtype.kind == "f":
        return first + offset_ps
    return np.where(np.abs(offset_ps) < 9e18, first + np.rint(offset_ps).astype(np.int64), NO_TIME)


def reconstruct(method: str, given: Settings, positions: Array, times: Array, energies: Array) -> tuple[Array, ...]:
    """The five result arrays. `times` is int64 or float64."""
    settings, times = given.layout[0], np.ascontiguousarray(times.T)
    first = least(times)
    hit = np.empty((3, 5, len(first)), np.float32)
    hit[:, :3], hit[:, 4] = positions.transpose(1, 2, 0), energies.T
    hit[:, 3] = (times - first).view(np.uint64) if settings["integer_times"] else times - first
    if settings["integer_times"]:
        hit[:, 3, first == NO_TIME] = np.nan
    order_hits(hit)
    no_energies = np.isnan(hit[:, 4]).all(axis=0) if method == "treco" else np.zeros(len(first), bool)
    hit[:, 4, no_energies] = TOTAL_KEV / 3  # TReco needs none, so any valid ones stand in
    status = input_status(hit, (np.abs(times.astype(np.float32)) >= settings["time_limit_ps"]).any(axis=0))
    valid = status == Status.OK
    hit[..., ~valid] = np.nan  # so that the search leaves them at once
    placement = place_hits(hit, given)
    frame = decay_plane(hit)
    event = in_plane(hit, frame, settings)

    if method == "trio":
        at = nelder_mead(event, *find_start(event, settings["hopeless_cost"]), int(settings["iterations"]))
    else:
        at = trilaterate(event) if method == "treco" else energy_solution(event)

    rays = rays_from(event, at)
    chi2, time = misfit(event, rays), decay_path(event, rays) * (1 / LIGHT_MM_PER_PS)
    position = frame[0] + at[0] * frame[1] + at[1] * frame[2]
    if method != "trio":
        (event.energy_weight if method == "treco" else event.time_weight)[...] = 0
    model = linearise(event, rays)
    h = curvature(model, curvature_floor(event) if method == "trio" else 1e-12)
    if method == "trio":
        gain = 0.5 * newton_step(event, at, model.gradient, h, np.ones_like(chi2))[1]
        status[valid & ~((gain < UNCONVERGED_GAIN) & (least(rays.sine) > 0))] = Status.NOT_CONVERGED
    if method == "treco":
        bore = settings["detector"]
        x, y, z = position - bore["centre_mm"][:, None]
        outside = (x * x + y * y > bore["inner_radius_mm"] ** 2) | (np.abs(z) > bore["half_length_mm"])
        status[valid & outside] = Status.OUTSIDE_SCANNER
    c = covariance(event, frame, at, rays, model, h, spread_of(placement, event.energy_kev, given))
    if method != "treco":
        floor, trace = curvature_floor(event), c[0, 0] + c[1, 1] + c[2, 2]
        at_a_hit, too_wide = least(rays.length) ** 2 * floor < NEAREST_HIT[method], trace * floor > WIDEST[method]
        noise = at_a_hit | too_wide if method == "trio" else at_a_hit & too_wide
        status[(status == Status.OK) & noise] = Status.ILL_CONDITIONED

    unsolved = ~(valid & (chi2 + c[0, 0] + c[1, 1] + c[2, 2] < NEVER))
    status[valid & unsolved] = Status.NO_SOLUTION
    for array in (position, time, c, chi2):
        array[..., unsolved] = np.nan
    chi2[no_energies] = np.nan
    return position.T, after(first, time), c.transpose(2, 0, 1), chi2, status
