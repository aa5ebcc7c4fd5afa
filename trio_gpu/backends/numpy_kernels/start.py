"""Where Nelder-Mead starts: closed-form guesses, moved downhill."""

import numpy as np

from .closed_form import from_gaps, momentum_balance, trilaterate
from .descent import descend
from .plane import LAST, NEXT, Array, Event, from_shares, least, shares, swap_where, total
from .posterior import evaluate

LEAST_SHARE, WIDE, POOR_COST = 0.02, 0.05, 12.0


def time_guess(event: Event) -> Array:
    return from_shares(event, np.fmax(shares(event, trilaterate(event)), LEAST_SHARE))


def energy_guess(event: Event) -> Array:
    slack = np.fmax(0.5 - event.energy_kev / total(event.energy_kev), 1e-4)
    gap = momentum_balance(event, slack[NEXT] + slack[LAST])
    return from_gaps(event, np.fmax(gap, LEAST_SHARE * np.fmax(least(gap + gap[NEXT]), 0.5)))


def corner_guess(event: Event, near: int) -> Array:
    weight = event.energy_kev * (LEAST_SHARE / total(event.energy_kev))
    weight[near] = 1
    return from_shares(event, weight)


def find_start(event: Event, hopeless: float) -> tuple[Array, Array]:
    """The start, and the curvature there."""
    first, second = evaluate(event, time_guess(event)), evaluate(event, energy_guess(event))
    swap_where(second[2] < first[2], first, second)
    best = descend(event, first[:2], hopeless)
    distance2 = least((event.x - best[0]) ** 2 + (event.y - best[1]) ** 2)
    is_wide = best[3] + best[5] * (1 + best[4] ** 2) > WIDE * distance2
    poor, wide = np.flatnonzero(is_wide | (best[2] > POOR_COST)), np.flatnonzero(is_wide)
    if len(poor):
        # The further attempts share one descent, as they are usually few.
        attempts = [poor, wide, wide, wide]
        guesses = [second[:2, poor], *(corner_guess(event.take(wide), near) for near in range(3))]
        found = descend(event.take(np.concatenate(attempts)), np.concatenate(guesses, axis=1), hopeless)
        parts = np.split(found, np.cumsum(list(map(len, attempts))), axis=1)
        for number, (index, part) in enumerate(zip(attempts, parts, strict=False)):
            better = (part[2] < best[2, index] - 1e-3) & ((number == 0) | (best[2, index] < hopeless))
            best[:, index[better]] = part[:, better]
    return best[:2], best[3:]
