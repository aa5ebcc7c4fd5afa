"""The timing resolution against energy, from the spread of flights whose length is known."""

import math
from typing import NamedTuple

import numpy as np

from ..values.scanner import ELECTRON_KEV, LIGHT_MM_PER_PS, TIMED_KEV, Scanner
from .lags import Lags
from .peaks import Measured

_MOST_ROWS, _FEWEST_ROWS = 15_000, 100  # of each kind
_WINDOW = (-2.0, 4.0)  # in sigmas of its kind. A source's pairs come early.
_POWER_FREEDOM = 0.5


class Timing(NamedTuple):
    sigma_ps: Measured  # of a hit at 511 keV
    power: Measured
    over_stated: Measured  # the sigma over the scanner's, at the energy that the flights tell best


def centre_and_sigma(lag_ps: np.ndarray, sigma_ps: float) -> tuple[float, float]:
    """Of the peak nearest to zero. Its width is taken from its late side."""
    centre = 0.0
    for _ in range(12):
        near = lag_ps[np.abs(lag_ps - centre) < 1.5 * sigma_ps]
        centre = float(near.mean()) if len(near) else centre
        late = lag_ps[(lag_ps > centre) & (lag_ps < centre + 2.5 * sigma_ps)] - centre
        sigma_ps = max(float(np.median(late)) / 0.665, 0.1) if len(late) > 5 else sigma_ps
    return centre, sigma_ps


def place_variance_ps2(scanner: Scanner) -> float:
    """Of a flight's length, since neither hit's place within its crystal is known."""
    depth, width, height = scanner.geometry.crystal_mm
    return 2 * (0.6 * depth**2 + 0.2 * width**2 + 0.2 * height**2) / 12 / LIGHT_MM_PER_PS**2


def timing_of(flights: list[Lags], scanner: Scanner) -> Timing | None:
    """The most likely sigma and power, for a Gaussian over an even background. None if the flights are too few."""
    rows, places_ps2 = [], place_variance_ps2(scanner)
    for lags in (each[:_MOST_ROWS] for each in flights):
        centre, sigma = centre_and_sigma(lags.lag_ps, 3 * scanner.time_sigma_ps)
        lag_ps = lags.lag_ps.astype(float) - centre
        within = (lag_ps > _WINDOW[0] * sigma) & (lag_ps < _WINDOW[1] * sigma)
        if (np.abs(lag_ps) < sigma).sum() > max(_FEWEST_ROWS, 0.45 * within.sum()):
            softness = np.log(ELECTRON_KEV / np.clip(lags.hits.energy[:, within], *TIMED_KEV))
            rows.append(np.vstack([lag_ps[within], np.full(within.sum(), sigma), softness]))
    if not rows:
        return None
    kind = np.repeat(np.arange(len(rows)), [each.shape[1] for each in rows])
    lag_ps, width_ps, *both = np.hstack(rows)
    softness, background = np.array(both), np.full(len(rows), 0.1)
    log_sigma, power = math.log(np.median(width_ps) / 2), scanner.timing_power
    for _ in range(25):
        of_hits = np.exp(2 * (log_sigma + power * softness))
        variance = of_hits.sum(axis=0) + places_ps2
        # Only the late side tells the width, since the window cuts the early one.
        peak = (1 - background[kind]) * np.exp(-0.5 * lag_ps**2 / variance) / np.sqrt(2 * np.pi * variance)
        genuine = peak / (peak + background[kind] / (np.ptp(_WINDOW) * width_ps))
        background = np.clip(1 - np.bincount(kind, genuine) / np.bincount(kind), 1e-3, 0.9)
        slopes, weight = (
            np.array([of_hits.sum(axis=0), (of_hits * softness).sum(axis=0)]) / variance,
            genuine * (lag_ps > 0),
        )
        covariance = np.linalg.inv(2 * (weight * slopes) @ slopes.T + np.diag([1e-6, _POWER_FREEDOM**-2]))
        score = slopes @ (weight * (lag_ps**2 / variance - 1)) - [0, (power - scanner.timing_power) / _POWER_FREEDOM**2]
        step = np.clip(covariance @ score, -0.3, 0.3)
        log_sigma, power = log_sigma + step[0], float(np.clip(power + step[1], 0, 2))
    errors, best = 1.3 * np.sqrt(np.diag(covariance)), np.array([1, -covariance[0, 1] / covariance[1, 1]])
    over_stated = math.exp(best @ [log_sigma - math.log(scanner.time_sigma_ps), power - scanner.timing_power])
    return Timing(
        Measured(1, errors[0]).scaled(math.exp(log_sigma)),
        Measured(power, errors[1]),
        Measured(1, 1.3 * math.sqrt(best @ covariance @ best)).scaled(over_stated),
    )
