"""The bremsstrahlung of a positron that stops in the body. With the annihilation's photons, it can make a triple."""

from functools import cache

import numpy as np

from ..physics.composition import composition_of
from ..physics.decay import isotropic
from ..physics.electrons import radiated_per_kev
from ..values.scanner import ELECTRON_KEV

_END_KEV, _OXYGEN = 634.0, 8  # of F-18's positrons, and its daughter's charge
_SOFTEST_KEV, _HARDEST_KEV = 20, 500


def _speed(kinetic_kev: np.ndarray) -> np.ndarray:
    return np.sqrt(1 - (ELECTRON_KEV / (kinetic_kev + ELECTRON_KEV)) ** 2)


@cache
def _photons_above() -> tuple[np.ndarray, np.ndarray]:
    """Photon energies, falling; and how many photons above each a positron radiates in water.

    It is Kramers' law over the allowed beta spectrum, with the factor by which a nucleus repels the positron.
    """
    kinetic = np.arange(1, _END_KEV)
    total = kinetic + ELECTRON_KEV
    momentum = np.sqrt(total**2 - ELECTRON_KEV**2)
    coulomb = 2 * np.pi * _OXYGEN / 137.036 * total / momentum
    spectrum = coulomb / np.expm1(coulomb) * momentum * total * (_END_KEV - kinetic) ** 2
    photon_kev = np.arange(_HARDEST_KEV, _SOFTEST_KEV, -1) - 0.5
    after = np.maximum(kinetic[:, None] - photon_kev, 1e-3)
    repulsion = np.exp(2 * np.pi * _OXYGEN / 137.036 * np.minimum(1 / _speed(kinetic)[:, None] - 1 / _speed(after), 0))
    per_kev_lost = 2 * radiated_per_kev(composition_of("H2O", 1)) / photon_kev * repulsion
    per_kev = np.cumsum(per_kev_lost, axis=0)  # over all its slowing down
    return photon_kev, np.cumsum(np.average(per_kev, axis=0, weights=spectrum))


def bremsstrahlung(places: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Which of these decays radiate, and a (7, n) place, direction and energy for each."""
    photon_kev, above = _photons_above()
    draw: np.ndarray = rng.random((places.shape[1],), np.float32)
    radiating = np.flatnonzero(draw < above[-1])
    energy = np.interp(draw[radiating], above, photon_kev)
    return radiating, np.vstack([places[:, radiating], isotropic(rng, len(radiating)), energy], dtype=np.float32)
