"""The paper's two rivals, which also start the search."""

import numpy as np

from .plane import LAST, NEVER, NEXT, Array, Event, cross2, dot2, from_shares, least, pick, total


def trilaterate(event: Event) -> Array:
    """TReco: the physical root with the later decay, or NaN."""
    lag1, lag2 = event.path_mm[1] - event.path_mm[0], event.path_mm[2] - event.path_mm[0]
    base, x, y = event.x[1], event.x[2], event.y[2]
    px, qx = 0.5 * (base - lag1) * (base + lag1) / base, -lag1 / base
    p = np.stack([px, (0.5 * (x * x + y * y - lag2 * lag2) - x * px) / y])
    q = np.stack([qx, (-lag2 - x * qx) / y])
    a, half_b, c = dot2(q, q) - 1, dot2(p, q), dot2(p, p)
    k = -half_b - np.copysign(np.sqrt(c - cross2(p, q) ** 2), half_b)
    roots = np.stack([k / a, c / k])
    physical = (roots > np.maximum(0, np.maximum(-lag1, -lag2))) & (roots < NEVER)
    return p + np.fmin(*pick(physical, roots, np.array(np.nan, np.float32))) * q


def momentum_balance(event: Event, energy: Array) -> Array:
    """cot A_i - cot alpha_i for each corner."""
    half, square = 0.5 * total(energy), energy * energy
    per_area = 0.25 / np.sqrt(half * (half - energy[0]) * (half - energy[1]) * (half - energy[2]))
    x, y = event.x, event.y
    corner = ((x[NEXT] - x) * (x[LAST] - x) + (y[NEXT] - y) * (y[LAST] - y)) / (x[1] * y[2])
    return corner - (square - square[NEXT] - square[LAST]) * per_area


def from_gaps(event: Event, gap: Array) -> Array:
    return from_shares(event, gap[NEXT] * gap[LAST])


def energy_solution(event: Event) -> Array:
    """EReco: the point inside the triangle whose momenta cancel, or NaN."""
    gap = momentum_balance(event, event.energy_kev)
    return np.where(least(gap) > 0, from_gaps(event, gap), np.nan)
