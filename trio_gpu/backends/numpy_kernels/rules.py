"""The selection's rules that need no fit. A hit is (5, n): x, y, z, time and energy."""

import numpy as np

from ...values.scanner import ELECTRON_KEV, LIGHT_MM_PER_PS
from ..rules import Count
from .plane import Array, total


def distance2(a: Array, b: Array) -> Array:
    return total((a[:3] - b[:3]) ** 2)


def are_apart(rules: np.void, a: Array, b: Array) -> Array:
    return distance2(a, b) >= rules["apart_mm"] ** 2


def are_timely(rules: np.void, a: Array, b: Array) -> Array:
    excess_mm = np.maximum(np.abs(a[3] - b[3]) - rules["slack_ps"], 0) * LIGHT_MM_PER_PS
    return excess_mm**2 <= distance2(a, b)


def are_a_pair(rules: np.void, a: Array, b: Array) -> Array:
    return (a[4] - ELECTRON_KEV) ** 2 + (b[4] - ELECTRON_KEV) ** 2 < rules["pair_kev"] ** 2


def in_photopeak(rules: np.void, energy_kev: Array) -> Array:
    return (energy_kev > rules["peak_low_kev"]) & (energy_kev < rules["peak_high_kev"])


def judge(rules: np.void, a: Array, b: Array, c: Array) -> Array:
    """The first rule that three hits break."""
    sides = ((a, b), (a, c), (b, c))
    broken = {
        Count.PROMPT_PHOTON: np.fmax(a[4], np.fmax(b[4], c[4])) > rules["highest_kev"],
        Count.SPLIT_PHOTON: ~np.all([are_apart(rules, *side) for side in sides], axis=0),
        Count.TIMES_APART: ~np.all([are_timely(rules, *side) for side in sides], axis=0),
        Count.PAIR_WITH_STRAY: np.any([are_a_pair(rules, *side) for side in sides], axis=0),
        Count.WRONG_SUM: ~(np.abs(a[4] + b[4] + c[4] - 2 * ELECTRON_KEV) <= rules["sum_kev"]),
    }
    return np.select(list(broken.values()), list(map(int, broken)), int(Count.PASSED))
