"""The posterior's local quadratic model. A curvature is (inv_first, tilt, inv_second)."""

from typing import NamedTuple

import numpy as np

from .plane import LAST, NEXT, Array, Event, dot2, total
from .posterior import TOTAL_KEV, Rays, differences, energy_residuals, predicted_energies, qed_prior, time_residuals


class Linear(NamedTuple):
    time_rows: list[Array]  # x and y, each (2, N)
    energy_rows: list[Array]  # each (hit, N)
    gradient: Array


def linearise(event: Event, rays: Rays) -> Linear:
    time, energy, predicted = time_residuals(event, rays), energy_residuals(event, rays), predicted_energies(rays)
    scale = event.energy_weight / total(rays.sine)
    prior = (1 - rays.cosine) * rays.sine * (-2 / qed_prior(rays))
    time_rows, energy_rows, gradient = [], [], []
    for unit, turn in ((rays.x, rays.y / rays.length), (rays.y, -rays.x / rays.length)):
        opening = turn[LAST] - turn[NEXT]
        sine = rays.cosine * opening
        time_rows.append(differences(event, unit))
        energy_rows.append(scale * (predicted * total(sine) - TOTAL_KEV * sine))
        gradient.append(dot2(time, time_rows[-1]) + total(energy * energy_rows[-1] + prior * opening))
    return Linear(time_rows, energy_rows, np.stack(gradient))


def curvature_floor(event: Event) -> Array:
    return 1 / (event.x[1] ** 2 + event.x[2] ** 2 + event.y[2] ** 2)


def curvature(model: Linear, floor: Array | float) -> Array:
    (tx, ty), (ex, ey) = model.time_rows, model.energy_rows
    inv_first = 1 / (floor + dot2(tx, tx) + total(ex * ex))
    tilt = (dot2(tx, ty) + total(ex * ey)) * inv_first
    time_left = ty - tilt * tx
    rest = floor * (1 + tilt * tilt) + dot2(time_left, time_left) + total(np.square(ey - tilt * ex))
    return np.stack([inv_first, tilt, 1 / rest])


def solve(h: Array, b: Array) -> Array:
    y = (b[1] - h[1] * b[0]) * h[2]
    return np.stack([b[0] * h[0] - h[1] * y, y])
