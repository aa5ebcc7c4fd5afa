"""How electrons of up to a few MeV slow down, wander and radiate. Energies are kinetic, at each whole keV from 0."""

import numpy as np

from ..values.scanner import ELECTRON_KEV
from .composition import ELECTRON_RADIUS_MM, Composition

_FINE_STRUCTURE = 1 / 137.036
_SLOWEST_KEV = 10  # Bethe's formula fails in heavy atoms below about this, where a range is under a micrometre
_RADIATED_PER_Z_KEV = 9e-7  # a thick target's efficiency is this times Z and the energy, as for an X-ray tube


def _kinematics(energies: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kinetic energy and the squared momentum in units of the rest energy, and beta squared."""
    kinetic = np.maximum(np.arange(energies), _SLOWEST_KEV) / ELECTRON_KEV
    momentum2 = kinetic * (kinetic + 2)
    return kinetic, momentum2, momentum2 / (kinetic + 1) ** 2


def stopping_kev_per_mm(composition: Composition, energies: int) -> np.ndarray:
    """Bethe's formula for electrons, with Sternheimer's mean excitation energies."""
    (kinetic, _, beta2), z = _kinematics(energies), np.array(composition.atomic_numbers, float)
    excitation_ev = np.where(z < 13, 12 * z + 7, 9.76 * z + 58.8 * z**-0.19)
    log_excitation = np.average(np.log(excitation_ev / 1000 / ELECTRON_KEV), weights=z * composition.atoms_per_mm3)
    moller = 1 - beta2 + (kinetic**2 / 8 - (2 * kinetic + 1) * np.log(2)) / (kinetic + 1) ** 2
    bracket = np.log(kinetic**2 * (kinetic + 2) / 2) - 2 * log_excitation + moller
    return 2 * np.pi * ELECTRON_RADIUS_MM**2 * ELECTRON_KEV * composition.per_mm3(1) / beta2 * bracket


def _turning_per_mm(composition: Composition, energies: int) -> np.ndarray:
    """One over the transport path: Rutherford's law, screened (Moliere) and with spin (McKinley, Feshbach)."""
    (_, momentum2, beta2), z = _kinematics(energies), np.array(composition.atomic_numbers, float)[:, None]
    screening = (_FINE_STRUCTURE * z ** (1 / 3) / 0.885) ** 2 / (4 * momentum2)
    screening *= 1.13 + 3.76 * (_FINE_STRUCTURE * z) ** 2 / beta2
    per_atom = 2 * np.pi * ELECTRON_RADIUS_MM**2 * z * (z + 1) / (momentum2 * beta2)
    spin = np.pi * _FINE_STRUCTURE * z * np.sqrt(beta2) - beta2
    return np.array(composition.atoms_per_mm3) @ (per_atom * (np.log1p(1 / screening) - 1 / (1 + screening) + spin))


def track_mm(composition: Composition, energies: int) -> np.ndarray:
    """The root of the mean squared distance from an electron's start to its end, by Lewis's moments.

    Over a path ds its direction's mean decays by exp(-ds / transport path). So each keV more adds its own path to
    the mean advance, and twice that path times the advance to the mean square.
    """
    paths = 1 / stopping_kev_per_mm(composition, energies)
    kept = np.exp(-paths * _turning_per_mm(composition, energies))
    advance, squares = 0.0, []
    for path, share in zip(paths.tolist(), kept.tolist(), strict=True):
        advance = share**0.5 * path + share * advance
        squares.append(2 * path * advance)
    return np.sqrt(np.cumsum(squares))


def detour(composition: Composition, energies: int) -> np.ndarray:
    """An electron's whole path, over its straight track."""
    return np.cumsum(1 / stopping_kev_per_mm(composition, energies)) / track_mm(composition, energies)


def radiated_per_kev(composition: Composition) -> float:
    """The share of its energy that an electron radiates as it stops, over that energy."""
    return _RADIATED_PER_Z_KEV * composition.per_mm3(2) / composition.per_mm3(1)
