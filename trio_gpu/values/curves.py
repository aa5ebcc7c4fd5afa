"""A scanner's response against energy, as a few points that straight lines join. It is level beyond them."""

from functools import lru_cache
from typing import Any

import numpy as np

from .errors import InputError

Curve = tuple[tuple[float, float], ...]  # each point is a true energy in keV, and a value
CURVES = {"energy_curve_kev": "what is recorded of it", "time_walk_ps": "how late it is recorded"}
_TABLE_KEV = np.arange(2048) + 0.5
_MOST_POINTS, _LONGEST_WALK_PS = 64, 1e5


def as_curve(name: str, given: Any) -> Curve | None:
    if given is None:
        return None
    try:
        points = np.array(given, float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim == 2 and points.shape[1] == 2 and 0 < len(points) <= _MOST_POINTS and np.isfinite(points).all():
        rising = points if name == "energy_curve_kev" else points[:, 0]
        if (np.diff(rising, axis=0, prepend=0) > 0).all() and np.abs(points).max() < _LONGEST_WALK_PS:
            return tuple((energy, value) for energy, value in points.tolist())
    raise InputError(
        f"scanner: {name} must list up to {_MOST_POINTS} pairs of a true energy in keV and {CURVES[name]}, in rising "
        f"order, as in [[200, 210], [511, 511]]; not {given!r:.80}",
        name,
    )


@lru_cache(maxsize=16)
def _table(curve: Curve) -> np.ndarray:
    return np.interp(_TABLE_KEV, *np.transpose(curve)).astype(np.float32)


def value_at(curve: Curve, energy_kev: np.ndarray) -> np.ndarray:
    """By a table in steps of 1 keV, which is several times quicker than interpolating."""
    with np.errstate(invalid="ignore"):
        return _table(curve).take(energy_kev.astype(np.int32), mode="clip")


def tables_of(energy_curve: Curve | None, time_walk: Curve | None) -> np.ndarray:
    """By whole keV: the true energy over the recorded one, and the time walk."""
    return np.array([_table(_true_shares(energy_curve or ((1, 1),))), _table(time_walk or ((1, 0),))])


def _true_shares(curve: Curve) -> Curve:
    return tuple((recorded, true / recorded) for true, recorded in curve)


def recorded_kev(curve: Curve, true_kev: np.ndarray) -> np.ndarray:
    return true_kev * value_at(tuple((true, recorded / true) for true, recorded in curve), true_kev)


def true_kev(curve: Curve, recorded_kev: np.ndarray) -> np.ndarray:
    return recorded_kev * value_at(_true_shares(curve), recorded_kev)
