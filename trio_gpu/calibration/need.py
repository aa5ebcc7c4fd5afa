"""Whether a scanner needs calibrating, from the first of a scan's singles. Every run asks, so it uses only NumPy."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..checks.detector import crystals_of
from ..physics.detector import default_window_ps
from ..values.findings import Finding
from ..values.hits import Hits
from ..values.scanner import ELECTRON_KEV, FWHM_PER_SIGMA, LIGHT_MM_PER_PS, Scanner, time_sigma_at
from . import energies, lags
from .coincidences import Groups, across_and_adjacent, groups_of, hard_betas, joined, length, shared_photons
from .peaks import Measured
from .timing import place_variance_ps2

_SIGNIFICANT = 4.5  # a limit counts only if it is passed by so many standard errors


class Limits(NamedTuple):
    """What moves the fraction by 3%, and what makes the vertices' mean error a fifth larger.

    scripts/measure_findings.py measures them.
    """

    fraction: float
    vertices: float


_PEAK_SIGMAS = Limits(0.45, 1.0)  # of the photopeak's place, in its own width
_ENERGY_WIDTH = Limits(1.2, 2.0)  # over the stated one, as are the next three
_TIME_WIDTH = Limits(1.2, 1.6)
_NARROWEST_ENERGY, _NARROWEST_TIME = Limits(0.7, 0.25), Limits(0.6, 0.25)
_LINE_OFF = Limits(0.02, 0.08)  # the share by which a line below 511 keV is misread
_LATE_SIGMAS = (0, 1.3, 6)  # the edges of the flights that are near their time, and of those far from it
_LIGHTEST_G_CM3 = 2.5  # plastic has no photopeak
_WIDEST_FWHM = 0.16  # beyond which the lines below 511 keV merge
_FEWEST_DOUBLES, _FEWEST_FLIGHTS = 300, 30
_MOST_BY_CHANCE = 0.5  # singles in a window, beyond which accidentals hide the flights
_UNALIGNED_PS = 1000


@dataclass
class Response:
    """`flaws` call for calibration. `measured` has each figure beside what the scanner states."""

    flaws: list[str] = field(default_factory=list)
    measured: dict[str, str] = field(default_factory=dict)
    coincident_kev: np.ndarray = field(default_factory=lambda: np.empty(0))
    flight_sigmas: np.ndarray = field(default_factory=lambda: np.empty(0))  # how late each was
    in_doubt: bool = False  # a figure is beyond its limit, but perhaps by chance
    spoils_vertices: bool = False

    def enter(self, name: str, text: str, limits: Limits, beyond: Callable[[float], Measured]) -> None:
        """`beyond` gives by how much the figure passes a limit."""
        self.measured[name] = text
        for_fraction, for_vertices = map(beyond, limits)
        self.in_doubt |= for_fraction.value > 0
        if for_fraction.value > _SIGNIFICANT * for_fraction.error:
            self.flaws.append(f"{name} {text}")
            self.spoils_vertices |= for_vertices.value > _SIGNIFICANT * for_vertices.error

    def finding(self) -> Finding | None:
        if not self.flaws:
            return None
        return Finding(
            "far-from-calibrated" if self.spoils_vertices else "uncalibrated",
            f"the scanner needs calibrating: {'; '.join(self.flaws)}",
            "run trio calibrate SINGLES -o calibrated.toml with the same options, and pass that file as the scanner",
        )


def _beyond(found: Measured, right: float, allowed: float) -> Measured:
    return Measured(abs(found.value - right) - allowed, found.error)


def _negated(found: Measured) -> Measured:
    return Measured(-found.value, found.error)


def _coincidences(hits: Hits, scanner: Scanner, window_ps: float) -> tuple[Groups, Groups]:
    close, found = np.diff(hits.time_ps) < window_ps, []
    for size in (2, 3):
        rows = groups_of(size, close, np.arange(len(hits)), hits.energy_kev, hits.time_ps)
        crystal = crystals_of(hits[rows.crystal.ravel()], scanner).reshape(size, -1)
        found.append(Groups(crystal, rows.energy, rows.time_ps)[(crystal >= 0).all(axis=0)])
    return across_and_adjacent(found[0], scanner.geometry)[0], found[1]


def _judge_photopeak(doubles: Groups, scanner: Scanner, response: Response) -> bool:
    """False if there is none."""
    if (peak := energies.photopeak(doubles) or energies.wide_photopeak(doubles)) is None:
        return False
    sigma_kev, centre = scanner.energy_eta * ELECTRON_KEV**0.5, peak.centre
    text = f"lies at {centre.value:.0f} keV, where 511 is right"
    response.enter("the photopeak", text, _PEAK_SIGMAS, lambda most: _beyond(centre, ELECTRON_KEV, most * sigma_kev))
    fwhm, stated = peak.sigma.scaled(FWHM_PER_SIGMA / centre.value), sigma_kev * FWHM_PER_SIGMA / ELECTRON_KEV
    name = "the energy resolution"
    text = f"is {fwhm.value:.1%} FWHM, where the scanner states {stated:.1%}"
    if fwhm.value > stated:
        response.enter(name, text, _ENERGY_WIDTH, lambda most: Measured(fwhm.value - most * stated, fwhm.error))
    else:
        response.enter(name, text, _NARROWEST_ENERGY, lambda least: Measured(least * stated - fwhm.value, fwhm.error))
    return True


def _judge_hard_pairs(doubles: Groups, scanner: Scanner, window_ps: float, response: Response) -> None:
    """Gains that differ widely leave no photopeak, but pairs from within the bore with too much energy."""
    hardest_kev = ELECTRON_KEV + 4 * scanner.energy_eta * ELECTRON_KEV**0.5
    hard = doubles[(doubles.energy.min(axis=0) > 0.8 * ELECTRON_KEV) & (doubles.energy.max(axis=0) > hardest_kev)]
    reach_ps = 0.7 * length(hard.line_mm(scanner.geometry)) / LIGHT_MM_PER_PS
    prompt, accidental = (hard.time_ps[1] < reach_ps).sum(), (hard.time_ps[1] > window_ps - reach_ps).sum()
    excess = Measured(prompt - 2 * accidental - 0.01 * len(doubles), math.sqrt(prompt + 4 * accidental + 4))
    if excess.value > 0:
        response.enter("the pairs", "have no photopeak, and many have over 511 keV", _PEAK_SIGMAS, lambda _: excess)


def _judge_lines(lines: list[energies.Line], response: Response) -> None:
    for line in lines:
        name = f"an energy of {line.true_kev:.0f} keV"
        text = f"is recorded as {line.true_kev * line.recorded.value:.0f} keV"
        response.enter(name, text, _LINE_OFF, partial(_beyond, line.recorded, 1))


def _judge_flights(flights: list[lags.Lags], scanner: Scanner, window_ps: float, response: Response) -> None:
    """Only the late ones are judged, since photons of one decay that imitate a flight are always early.

    Those that are earlier than any one decay allows are accidental, and tell how many of the late ones are.
    """
    if not any(map(len, flights)):
        return
    hits, lag_ps = joined([each.hits for each in flights]), np.concatenate([each.lag_ps for each in flights])
    of_hits = time_sigma_at(scanner, hits.energy) + np.zeros((2, 1))
    sigma_ps = np.sqrt((of_hits**2).sum(axis=0) + place_variance_ps2(scanner))
    flight_ps = hits.time_ps[1] - hits.time_ps[0] - lag_ps
    response.flight_sigmas = lag_ps / sigma_ps
    room_ps = np.maximum(window_ps - flight_ps - 3 * sigma_ps, sigma_ps)
    per_sigma = (sigma_ps / room_ps)[lag_ps < -2 * flight_ps - 3 * sigma_ps]

    counts, widths = np.histogram(response.flight_sigmas, _LATE_SIGMAS)[0], np.diff(_LATE_SIGMAS)
    near, far = counts - widths * per_sigma.sum()
    if near + far < _FEWEST_FLIGHTS:
        return

    def far_beyond(widest: float) -> Measured:
        most = 2 * NormalDist(0, widest).cdf(-_LATE_SIGMAS[1])  # the share that may be far
        weights = np.array([-most, 1 - most])
        error = math.sqrt(weights**2 @ counts + (weights @ widths) ** 2 * (per_sigma**2).sum())
        return Measured(weights @ [near, far], error)

    width = -_LATE_SIGMAS[1] / NormalDist().inv_cdf(float(np.clip(far / (near + far), 0.01, 0.9)) / 2)
    text = f"are off by {width:.2g} times what crt_ps and timing_power allow"
    name = "the times of photons that cross the bore"
    if width > 1:
        response.enter(name, text, _TIME_WIDTH, far_beyond)
    else:
        response.enter(name, text, _NARROWEST_TIME, lambda least: _negated(far_beyond(least)))


def response_of(hits: Hits, scanner: Scanner) -> Response:
    """Of singles in time order, with whatever calibration the scanner has taken out."""
    response, geometry, eta = Response(), scanner.geometry, scanner.energy_eta
    window_ps = default_window_ps(scanner) + _UNALIGNED_PS
    if len(hits) < 2 * _FEWEST_DOUBLES:
        return response
    doubles, triples = _coincidences(hits, scanner, window_ps)
    response.coincident_kev = doubles.energy.ravel()
    if len(doubles) < _FEWEST_DOUBLES or scanner.crystal_density_g_cm3 < _LIGHTEST_G_CM3:
        return response
    has_source = _judge_photopeak(doubles, scanner, response)
    if not has_source:
        _judge_hard_pairs(doubles, scanner, window_ps, response)
    is_sharp = eta * FWHM_PER_SIGMA / ELECTRON_KEV**0.5 < _WIDEST_FWHM
    if len(hits) * window_ps > _MOST_BY_CHANCE * float(hits.time_ps[-1] - hits.time_ps[0]):
        return response

    betas, shared = hard_betas(doubles, geometry, eta), shared_photons(triples, geometry, eta)
    lines = energies.lutetium_lines(betas, geometry, eta, _UNALIGNED_PS) if is_sharp and len(betas) else []
    _judge_lines(lines or (energies.backscatter_lines(shared, eta) if is_sharp and has_source else []), response)
    flights = lags.lutetium_flights(betas, geometry, eta) + lags.compton_flights(shared, geometry, eta)[:has_source]
    _judge_flights(flights, scanner, window_ps, response)
    return response
