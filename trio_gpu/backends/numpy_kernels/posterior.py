"""The paper's posterior, one function to an equation."""

from typing import NamedTuple

import numpy as np

from ...values.scanner import ELECTRON_KEV
from .plane import NEVER, Array, Event, dot2, least, pick, total

TOTAL_KEV = 2 * ELECTRON_KEV
HIT_CORE_MM = 0.05


class Rays(NamedTuple):
    x: Array  # unit vectors
    y: Array
    length: Array
    sine: Array
    cosine: Array


def rays_from(event: Event, at: Array) -> Rays:
    dx, dy = event.x - at[0], event.y - at[1]
    length = np.sqrt(dx * dx + dy * dy)
    x, y = np.empty((2, 5, *length.shape[1:]), length.dtype)  # rows 0 1 2 0 1: the neighbours are plain slices
    np.divide(dx, length, out=x[:3])
    np.divide(dy, length, out=y[:3])
    x[3:], y[3:] = x[:2], y[:2]
    return Rays(x[:3], y[:3], length, x[1:4] * y[2:] - y[1:4] * x[2:], x[1:4] * x[2:] + y[1:4] * y[2:])


def differences(event: Event, of: Array) -> Array:
    """(2, N): the two weighted differences of a quantity that each hit has."""
    second = of[1] - of[0]
    return event.time_weight * np.stack([second, of[2] - of[0] - event.second_share * second])


def time_residuals(event: Event, rays: Rays) -> Array:
    """Their squares sum to that of (t_i - T - r_i / c) / sigma_i, at the best decay time T."""
    return differences(event, event.path_mm - rays.length)


def decay_path(event: Event, rays: Rays) -> Array:
    """c T, where T is the mean of t_i - r_i / c, weighted by 1 / sigma_i^2."""
    lag, share = event.path_mm - rays.length, event.second_share
    third_share = share * (1 - share) * np.square(event.time_weight[1] / event.time_weight[0])
    of_two = lag[0] + share * (lag[1] - lag[0])
    return of_two + third_share * (lag[2] - of_two)


def predicted_energies(rays: Rays) -> Array:
    """The sine rule: E_i = 2 m c^2 sin(theta_jk) / sum of the sines."""
    return rays.sine * (TOTAL_KEV / total(rays.sine))


def energy_residuals(event: Event, rays: Rays) -> Array:
    return event.energy_weight * (event.energy_kev - predicted_energies(rays))


def misfit(event: Event, rays: Rays) -> Array:
    time = time_residuals(event, rays)
    return dot2(time, time) + total(np.square(energy_residuals(event, rays)))


def qed_prior(rays: Rays) -> Array:
    """Ore-Powell, as the sum of (1 - cos(alpha_jk))^2."""
    return total(np.square(1 - rays.cosine))


def cost(event: Event, rays: Rays) -> Array:
    """Minus the log posterior, up to a constant."""
    inside = np.fmin(0.5 * misfit(event, rays) - np.log(qed_prior(rays) * (1 / 7)), NEVER)
    return pick((least(rays.sine) > 0) & (least(rays.length) > HIT_CORE_MM), inside, np.asarray(NEVER))


def evaluate(event: Event, at: Array) -> Array:
    """A point of the search: (x, y, cost)."""
    return np.concatenate([at, cost(event, rays_from(event, at))[None]])
