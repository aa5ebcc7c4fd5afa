"""From recorded energies to keV: the gains, then the scale, then the curve."""

import math
from typing import NamedTuple

import numpy as np

from ..values.curves import Curve, true_kev
from ..values.errors import InputError
from ..values.scanner import ELECTRON_KEV, Scanner
from . import energies
from .coincidences import LUTETIUM_LINES_KEV, Groups, hard_betas, shared_photons
from .lags import possible_betas
from .peaks import Measured
from .pooling import PerCrystal


class Scale(NamedTuple):
    gains: PerCrystal  # its errors are relative
    error: float  # relative, and shared by all gains
    eta: Measured
    in_line: float  # of the coincidences, the share of hits in the line that set the scale
    has_source: bool
    has_lutetium: bool = True
    lines: tuple[energies.Line, ...] = ()
    curve: Curve | None = None

    def in_kev(self, crystal: np.ndarray, energy: np.ndarray) -> np.ndarray:
        energy = energy / self.gains.value.astype(np.float32).take(crystal)
        return true_kev(self.curve, energy) if self.curve else energy

    def applied(self, groups: Groups) -> Groups:
        return groups.with_energy(self.in_kev(groups.crystal, groups.energy))


def linear_scale(across: Groups, gains: PerCrystal, scanner: Scanner) -> Scale:
    """By the photopeak, or in a blank scan by Lu-176's upper line."""
    evened = across.with_energy(across.energy / gains.value.astype(np.float32).take(across.crystal))
    of_source = energies.photopeak(evened)
    peak = of_source or (energies.lutetium_scale(evened) if scanner.intrinsic_mbq else None)
    if peak is None:
        raise InputError(
            f"the {len(across):,} coincidences across the bore show no photopeak, and no lines of Lu-176. Give a "
            "longer scan of a positron source, and check the scanner's ids and the unit of time",
            "body",
        )
    line_kev = ELECTRON_KEV if of_source else LUTETIUM_LINES_KEV[1]
    per_kev = peak.centre.scaled(1 / line_kev)
    unit = per_kev.value if per_kev.differs_from(1, energies.LINE_BIAS) else 1.0
    eta = peak.sigma.scaled(line_kev**0.5 / peak.centre.value)
    in_line = peak.counts / across.energy.size
    scale = Scale(gains._replace(value=gains.value * unit), per_kev.error / unit, eta, in_line, bool(of_source))
    return scale._replace(
        has_lutetium=not of_source or len(hard_betas(scale.applied(across), scanner.geometry, eta.value)) > 0
    )


def _of_blank_scan(scale: Scale, lines: list[energies.Line]) -> Scale:
    """With no line at 511 keV, the trend between Lu-176's two is carried on to there."""
    low, high = lines
    apart = Measured(low.recorded.value / high.recorded.value, math.hypot(low.recorded.error, high.recorded.error))
    if not apart.differs_from(1, energies.LINE_BIAS):
        return scale._replace(lines=tuple(lines))
    slope = (high.recorded.value - low.recorded.value) / (high.true_kev - low.true_kev)
    carried = slope * (ELECTRON_KEV - high.true_kev)
    at_511 = high.recorded.value + carried
    lines = [line._replace(recorded=line.recorded.scaled(1 / at_511)) for line in lines]
    gains, error = scale.gains._replace(value=scale.gains.value * at_511), math.hypot(scale.error, carried / 2)
    return scale._replace(gains=gains, error=error, lines=tuple(lines), curve=energies.curve_through(lines))


def with_curve(linear: Scale, across: Groups, triples: Groups, scanner: Scanner, slack_ps: float) -> Scale:
    """The resolution is measured again, since the curve's slope changes a line's width."""
    geometry, eta, lines = scanner.geometry, linear.eta.value, list[energies.Line]()
    if linear.has_lutetium:
        from_beta = possible_betas(linear.applied(across), eta, linear.has_source)
        lines = energies.lutetium_lines(from_beta, geometry, eta, slack_ps)
    if not linear.has_source:
        return _of_blank_scan(linear, lines) if len(lines) == 2 else linear
    shared = shared_photons(linear.applied(triples), geometry, eta)
    lines = lines or energies.backscatter_lines(shared, eta)
    if (curve := energies.curve_through(lines)) and (soft := energies.soft_line(shared.neighbours, curve, eta)):
        lines = [soft, *lines]
    scale = linear._replace(lines=tuple(lines), curve=energies.curve_through(lines))
    peak = energies.photopeak(scale.applied(across))
    return scale._replace(eta=peak.sigma.scaled(ELECTRON_KEV**-0.5)) if peak else scale
