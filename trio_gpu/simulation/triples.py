"""The three photons of a true triple and of each kind of background, as they head for the crystals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..physics.decay import compton_scatter, isotropic, three_photons
from ..physics.detector import flight_to_radius
from ..values.events import Kind
from ..values.scanner import ELECTRON_KEV, LIGHT_MM_PER_PS, Scanner
from .sources import Source, sample_all

STRAY_WINDOW_PS = 2000.0
SCATTER_LENGTH_MM = 100.0  # about the mean free path in water


class Photons(NamedTuple):
    """The odd one out of a background triple is the third, and the first starts at the true vertex."""

    origin: np.ndarray  # (xyz, photon, n)
    direction: np.ndarray
    energy_kev: np.ndarray  # (photon, n)
    start_ps: np.ndarray


def emit(kind: Kind, rng: np.random.Generator, n: int, sources: Sequence[Source], scanner: Scanner) -> Photons:
    origin, start = np.repeat(sample_all(sources, rng, n)[:, None], 3, axis=1), np.zeros((3, n))
    if kind == Kind.TWO_PHOTON:
        axis = isotropic(rng, n)
        direction, energy = np.stack([axis, -axis, isotropic(rng, n)], axis=1), np.full((3, n), ELECTRON_KEV)
    else:
        direction, energy = three_photons(rng, n)
    if kind == Kind.ACCIDENTAL:
        direction[:, 2], energy[2] = isotropic(rng, n), three_photons(rng, n)[1][0]
    if kind in (Kind.ACCIDENTAL, Kind.TWO_PHOTON):
        origin[:, 2], start[2] = sample_all(sources, rng, n), rng.uniform(-STRAY_WINDOW_PS, STRAY_WINDOW_PS, n)
    if kind in (Kind.TWO_PHOTON, Kind.SCATTERED):  # an unscattered 511 keV stray would be too easy to reject
        centre, bore_mm, _, _ = scanner.geometry.envelope
        with np.errstate(invalid="ignore"):  # between panels, a source can lie beyond the bore
            room = np.fmax(flight_to_radius(origin[:, 2] - np.array(centre)[:, None], direction[:, 2], bore_mm), 0)
        flight = -SCATTER_LENGTH_MM * np.log1p(rng.random(n) * np.expm1(-room / SCATTER_LENGTH_MM))
        origin[:, 2] += flight * direction[:, 2]
        start[2] += flight / LIGHT_MM_PER_PS
        direction[:, 2], energy[2] = compton_scatter(rng, direction[:, 2], energy[2])
    return Photons(origin, direction, energy, start)
