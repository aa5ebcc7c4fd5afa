"""The measures by which a sample of events is judged."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .. import backends
from ..backends.settings import DEFAULT_ITERATIONS, kernel_settings
from ..values.scanner import LIGHT_MM_PER_PS, Scanner
from ..values.vertices import Status, Vertices

_FALSE_ALARM = 1e-6
# Levels of chi2, and the most of sound events that lie above each, for any scanner and source.
_MOST_ABOVE = {2.37: 0.54, 7.81: 0.075, 30: 0.01}
WELL_FITTING = 7.81  # 95% of true triples are below


class Sample(NamedTuple):
    positions: np.ndarray  # (n, 3, 3)
    lags: np.ndarray  # (n, 3), since each event's first hit
    energies: np.ndarray
    times: np.ndarray  # as given
    backend: str  # that fits it
    method: str = "trio"  # by which its vertices are wanted

    def only(self, rows: slice | np.ndarray) -> "Sample":
        columns = self.positions[rows], self.lags[rows], self.energies[rows], self.times[rows]
        return Sample(*columns, self.backend, self.method)


def too_many(count: float, n: int, most_share: float) -> bool:
    """Whether chance, at that share, gives such a count less than once in a million. By Chernoff's bound."""
    share = min(count / max(n, 1), 1 - 1e-12)
    if share <= most_share:
        return False
    surprise = share * math.log(share / most_share) + (1 - share) * math.log((1 - share) / (1 - most_share))
    return n * surprise > -math.log(_FALSE_ALARM)


def fits_badly(chi2: np.ndarray) -> bool:
    """An event that could not be fitted counts as above every level."""
    return any(too_many(int((~(chi2 <= level)).sum()), len(chi2), most) for level, most in _MOST_ABOVE.items())


def _vertices(sample: Sample, scanner: Scanner) -> Vertices:
    arrays = sample.positions, sample.lags, sample.energies
    settings = kernel_settings(scanner, DEFAULT_ITERATIONS, sample.lags.dtype)
    return backends.run(sample.backend, lambda backend: backend.vertices(sample.method, settings, arrays, 1))


def error_factor(given: Sample, stated: Scanner, mended: Sample, right: Scanner) -> float:
    """Return by what factor a mistake raises the vertices' mean error, from their fits with it and without it.

    The right fit is the best one, so the distance between the two adds to its own error in quadrature.
    """
    wrong_fit, right_fit = _vertices(given, stated), _vertices(mended, right)
    variance_mm2 = np.trace(right_fit.covariance_mm2, axis1=1, axis2=2)
    apart_mm2 = ((wrong_fit.position_mm - right_fit.position_mm) ** 2).sum(axis=1)
    good = right_fit.status == Status.OK
    if not good.any():
        return math.inf
    return float(np.median(np.sqrt(1 + np.nan_to_num(apart_mm2[good], nan=np.inf) / variance_mm2[good])))


def with_crystal_size(scanner: Scanner) -> Scanner:
    """chi2 leaves out where in its crystal a hit was, which matters once the resolutions are sharp."""
    sigma_mm = math.hypot(*scanner.geometry.crystal_mm) / math.sqrt(12)
    crt = math.hypot(scanner.crt_ps, 2.35 * math.sqrt(2) * sigma_mm / LIGHT_MM_PER_PS)
    eta = math.hypot(scanner.energy_eta, 20 * sigma_mm / scanner.radius_mm)  # an angle's error, as an energy's
    return dataclasses.replace(scanner, crt_ps=min(crt, 1e6), energy_eta=min(eta, 100))


def fit_chi2(sample: Sample, scanner: Scanner) -> np.ndarray:
    """Return each event's chi2 by TRIO, allowing for the crystals' size."""
    return _vertices(sample._replace(method="trio"), with_crystal_size(scanner)).chi2


def crystal_share(positions: np.ndarray, scanner: Scanner) -> float:
    """Of hits, (N, 3). Flat blocks and blurred places are allowed for."""
    (centre, inner, outer, length), room = scanner.geometry.envelope, 2 + 0.01 * scanner.radius_mm
    x, y, z = (positions - centre).T
    in_ring = (np.hypot(x, y) > inner - room) & (np.hypot(x, y) < outer + room)
    return float((in_ring & (np.abs(z) < length / 2 + room)).mean())


def closest_mm(positions: np.ndarray) -> np.ndarray:
    """For each triple, the distance between its two nearest hits."""
    sides = positions - positions[:, [1, 2, 0]]
    return np.sqrt(np.einsum("ijk,ijk->ij", sides, sides).min(axis=1))


def is_mostly_split(sample: Sample, scanner: Scanner) -> bool:
    """Two-photon decays whose photon scattered to the next block fit well, but have two hits side by side."""
    return too_many(int((closest_mm(sample.positions) < scanner.radius_mm / 7).sum()), len(sample.lags), 0.35)
