"""Nelder-Mead in two dimensions, for a fixed number of iterations. A point is (x, y, cost)."""

import numpy as np

from .plane import Array, Event, pick, swap_where
from .posterior import evaluate

SIMPLEX = 0.1


def order_points(best: Array, middle: Array, worst: Array) -> None:
    for a, b in ((best, middle), (middle, worst), (best, middle)):
        swap_where(b[2] < a[2], a, b)


def nelder_mead(event: Event, start: Array, shape: Array, iterations: int) -> Array:
    across, along = SIMPLEX * np.sqrt(shape[0]), SIMPLEX * np.sqrt(shape[2])
    best = evaluate(event, start)
    middle = evaluate(event, np.stack([start[0] + across, start[1]]))
    worst = evaluate(event, start + np.stack([-shape[1] * along, along]))
    order_points(best, middle, worst)
    for _ in range(iterations):
        centre = 0.5 * (best[:2] + middle[:2])
        away = centre - worst[:2]
        reflected = evaluate(event, centre + away)
        expand, contract = reflected[2] < best[2], ~(reflected[2] < middle[2])
        reach = (reflected[2] < worst[2]) + np.float32(1.5) * expand - np.float32(0.5)  # 2, 1/2 or -1/2
        other = evaluate(event, centre + reach * away)
        improves = other[2] < np.minimum(reflected[2], worst[2])
        shrink = np.flatnonzero(contract & ~improves)
        halfway = 0.5 * (best[:2, shrink] + worst[:2, shrink])
        worst = pick((expand | contract) & improves, other, reflected)
        if len(shrink):
            few = event.take(shrink)
            middle[:, shrink], worst[:, shrink] = evaluate(few, centre[:, shrink]), evaluate(few, halfway)
        order_points(best, middle, worst)
    return best[:2]
