"""The energy scale, the curve below 511 keV, and the resolution."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..values.curves import Curve, true_kev
from ..values.geometry.base import Geometry
from ..values.scanner import ELECTRON_KEV
from .coincidences import LUTETIUM_LINES_KEV, Groups, SharedPhotons, late_ps
from .peaks import Measured, Peak, peak_near

LINE_BIAS = 0.006  # what a line's neighbours and tails can move it by
_USUAL_SIGMA = 0.05
_FEWEST_ALIKE, _OVER_CHANCE = 50, 1.5
_CURVE_ENDS_KEV, _COMPTON_EDGE_KEV = (30.0, 700.0), 390
_SOFT_KEV = 75  # above the X-rays


class Line(NamedTuple):
    true_kev: float
    recorded: Measured  # over the true energy
    eta: Measured


def _tallest(values: np.ndarray) -> float:
    """Where the log of the values is densest."""
    counts, edges = np.histogram(np.log(values), 150, tuple(np.log(np.quantile(values, [0.001, 1]))))
    return float(np.exp(edges[np.convolve(counts, np.hanning(7), "same").argmax()]))


def _photopeak_near(across: Groups, guess: float, relative_sigma: float = _USUAL_SIGMA) -> Peak | None:
    partner_near = np.abs(across.energy[::-1] - guess) < 0.15 * guess
    peak = peak_near(across.energy[partner_near], guess, 0.12 * guess, relative_sigma * guess)
    if peak is None:
        return None
    sigmas = (across.energy - peak.centre.value) / peak.sigma.value
    below, _, core, _, above = np.histogram(sigmas[np.abs(sigmas[::-1]) < 1], [-4, -2, -1, 1, 2, 4])[0]
    return peak if core - 4 * core**0.5 > 1.8 * max(below, above) else None


def _peaks_like(across: Groups, alike: np.ndarray) -> Iterator[Peak]:
    """The commonest of those energies is the photopeak's, or that of a line at a known share of it."""
    tallest = _tallest(alike)
    guesses = (tallest * ELECTRON_KEV / kev for kev in (ELECTRON_KEV, 410, *LUTETIUM_LINES_KEV[::-1]))
    return filter(None, (_photopeak_near(across, guess) for guess in guesses))


def _is_its_own_partner(peak: Peak, across: Groups) -> bool:
    """More often than by chance, as Lu-176's lines are not."""
    first, second = np.abs(across.energy - peak.centre.value) < 2 * peak.sigma.value
    return bool((first & second).mean() > _OVER_CHANCE * first.mean() * second.mean())


def photopeak(across: Groups) -> Peak | None:
    """The line that both hits of a pair have, in any unit. The partners of Lu-176's lines have no such peak.

    It is among the harder first hits, unless those are prompt photons.
    """
    first, second = across.energy
    alike = np.abs(first - second) < 0.1 * first
    hard = alike & (first > np.quantile(first, 0.5))
    if hard.sum() < _FEWEST_ALIKE:
        return None
    among_all = (peak for peak in _peaks_like(across, first[alike]) if _is_its_own_partner(peak, across))
    return next(_peaks_like(across, first[hard]), None) or next(among_all, None)


def wide_photopeak(across: Groups) -> Peak | None:
    """One at 511 keV that is too wide for `photopeak`, as unequal gains make it. Three-photon decays give one below."""
    peak = _photopeak_near(across, ELECTRON_KEV, 2 * _USUAL_SIGMA)
    return peak if peak and abs(peak.centre.value - ELECTRON_KEV) < 0.5 * peak.sigma.value else None


def lutetium_scale(across: Groups) -> Peak | None:
    """The 307 keV line of a blank scan, in any unit. It is the taller of the two, or else has the other below it."""
    energy = across.energy.ravel()
    tallest, apart = _tallest(energy), LUTETIUM_LINES_KEV[0] / LUTETIUM_LINES_KEV[1]
    for guess in (tallest, tallest / apart):
        upper, lower = (peak_near(energy, at, 0.08 * at, 1.3 * _USUAL_SIGMA * at) for at in (guess, guess * apart))
        if upper and lower:
            return upper
    return None


def _line(energy_kev: np.ndarray, line_kev: np.ndarray | float, eta: float) -> Line | None:
    typical_kev = float(np.mean(line_kev))
    peak = peak_near(energy_kev / line_kev, 1.03, 0.15, eta / typical_kev**0.5)
    if peak is None or energy_kev.min() > typical_kev * peak.centre.value - 2.4 * eta * typical_kev**0.5:
        return None  # a threshold that cuts into a line moves it
    return Line(typical_kev, peak.centre, peak.sigma.scaled(typical_kev**0.5))


def lutetium_lines(from_beta: Groups, geometry: Geometry, eta: float, slack_ps: float) -> list[Line]:
    """Of the gammas that came a flight's time after a beta. A source's pairs come sooner.

    A photon that a crystal scattered back flies as they do, but leaves less there than these betas.
    """
    in_time = np.abs(late_ps(from_beta, geometry)) < slack_ps
    gamma_kev = from_beta.energy[1][in_time & (from_beta.energy[0] > _COMPTON_EDGE_KEV)]
    low, high = (_line(gamma_kev, line_kev, eta) for line_kev in LUTETIUM_LINES_KEV)
    return [line for line in (low, high) if line] if high else []


def backscatter_lines(shared: SharedPhotons, eta: float) -> list[Line]:
    """The angle tells how the photon's 511 keV were shared."""
    if not len(shared.backscatters):
        return []
    _, electron_kev, photon_kev = shared.backscatters.energy
    low, high = (
        _line(photon_kev, shared.scattered_kev, eta),
        _line(electron_kev, ELECTRON_KEV - shared.scattered_kev, eta),
    )
    if not (low and high):
        return []
    # A curve moves both lines one way. Three-photon decays that imitate backscatter keep their sum instead.
    shifts_kev = [(line.recorded.value - 1) * line.true_kev for line in (low, high)]
    return [] if abs(sum(shifts_kev)) < max(map(abs, shifts_kev)) - 4 else [low, high]


def soft_line(neighbours: Groups, curve: Curve, eta: float) -> Line | None:
    """Of a photon that two blocks shared, the smaller part is 511 keV less the larger, which the curve covers.

    What escapes both blocks can bias it, so it counts only where it bends the curve's own trend by under a half.
    """
    _, soft_kev, hard_kev = neighbours[neighbours.energy[1] > _SOFT_KEV].energy
    peak = peak_near(soft_kev + true_kev(curve, hard_kev), ELECTRON_KEV, 30, eta * ELECTRON_KEV**0.5)
    if peak is None:
        return None
    typical_kev = float(soft_kev.mean()) - (peak.centre.value - ELECTRON_KEV)
    recorded = Measured(float(soft_kev.mean()), peak.centre.error).scaled(1 / typical_kev)
    trend = float(np.interp(typical_kev, *np.transpose(curve))) / typical_kev
    if max(abs(recorded.value - trend), 3 * recorded.error) > abs(trend - 1) / 2:
        return None
    return Line(typical_kev, recorded, peak.sigma.scaled(ELECTRON_KEV**-0.5))


def curve_through(lines: list[Line]) -> Curve | None:
    """None if the lines lie where they should. Beyond them, recorded over true energy goes on in a straight line."""
    if not any(line.recorded.differs_from(1, LINE_BIAS) for line in lines):
        return None
    energy_kev = np.array([line.true_kev for line in lines] + [ELECTRON_KEV])
    ratio = np.array([line.recorded.value for line in lines] + [1])
    slopes = np.diff(ratio) / np.diff(energy_kev)
    ends = ratio[[0, -1]] + slopes[[0, -1]] * (_CURVE_ENDS_KEV - energy_kev[[0, -1]])
    energy_kev, ratio = np.r_[_CURVE_ENDS_KEV[0], energy_kev, _CURVE_ENDS_KEV[1]], np.r_[ends[0], ratio, ends[1]]
    return tuple(zip(energy_kev.round(1).tolist(), (energy_kev * ratio).round(1).tolist(), strict=True))
