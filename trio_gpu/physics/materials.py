"""Cross sections from xraylib, and the tables that kernels/world.h reads."""

from enum import IntEnum
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import xraylib

from ..values.errors import InputError
from ..values.scanner import ELECTRON_KEV, Scanner
from . import electrons
from .composition import composition_of, crystal_composition, crystal_formula
from .mu_map import WATER_PER_CM

ENERGIES, QUANTILES, SCATTER_ENERGIES = 2048, 256, 256
SCATTER_STEP_KEV = ELECTRON_KEV / 64
SOFT_PER_CM, BONE_PER_CM = 0.1, 0.17  # between these, tissue is taken to turn to cortical bone
_BONE = "Bone, Cortical (ICRP)"
_BETA_END_KEV, _HAFNIUM = 593.0, 72
_FINE = 8192
_LAST_TABLED_KEV = 800  # of xraylib's cross sections
MOST_KEV = (SCATTER_ENERGIES - 1) * SCATTER_STEP_KEV  # of a photon that the tables serve
_KEV_ANGSTROM = 12.39842
_SOFTEST_EDGE_KEV = 20  # a lighter element's X-rays are absorbed where they arise
_K_LINES = ("KL2", "KL3", "KM2", "KM3", "KN2", "KN3")
_COSINES = SCATTER_ENERGIES * (QUANTILES + 1)
_WATER = composition_of("H2O", 1)


class Table(IntEnum):
    """Where each starts. kernels/world.h says what they hold."""

    CRYSTAL_COMPTON = 0 * ENERGIES
    CRYSTAL_SCATTER = 1 * ENERGIES
    CRYSTAL_NOT_ENDED = 2 * ENERGIES
    CRYSTAL_TOTAL = 3 * ENERGIES
    BODY_MOST = 4 * ENERGIES
    WATER_COMPTON = 5 * ENERGIES
    WATER_RAYLEIGH = 6 * ENERGIES
    WATER_PHOTO = 7 * ENERGIES
    BONE_MORE_RAYLEIGH = 8 * ENERGIES
    BONE_MORE_PHOTO = 9 * ENERGIES
    WATER_STOPPING = 10 * ENERGIES
    ELECTRON_TRACK_MM = 11 * ENERGIES
    BETA_KEV = 12 * ENERGIES
    K_LINE_KEV = BETA_KEV + QUANTILES + 1
    L_SHELL_KEV = K_LINE_KEV + QUANTILES
    COMPTON_COSINE = L_SHELL_KEV + 1
    CRYSTAL_RAYLEIGH_COSINE = COMPTON_COSINE + _COSINES
    WATER_RAYLEIGH_COSINE = CRYSTAL_RAYLEIGH_COSINE + _COSINES


class Fluorescence(NamedTuple):
    share: np.ndarray  # of the photoelectric absorptions at each keV, those that give a K X-ray
    lines_kev: np.ndarray  # each as often as it is likely
    l_shell_kev: float  # its binding energy, which stays in the atom whether or not an X-ray leaves it


def _makeup(compound: str) -> tuple[list[int], np.ndarray]:
    """The elements, and their shares of the mass."""
    try:
        found = (xraylib.GetCompoundDataNISTByName if compound == _BONE else xraylib.CompoundParser)(compound)
    except ValueError as error:
        raise InputError(
            f"scanner: crystal_material {compound!r} is no chemical formula", "crystal_material"
        ) from error
    return list(found["Elements"]), np.array(found["massFractions"])


def _sauter(energy_kev: np.ndarray) -> np.ndarray:
    """How the photoelectric cross section of the K shell falls at high energies."""
    gamma = 1 + energy_kev / ELECTRON_KEV
    momentum = np.sqrt(gamma**2 - 1)
    bracket = 4 / 3 + gamma * (gamma - 2) / (gamma + 1) * (1 - np.arccosh(gamma) / (gamma * momentum))
    return momentum**3 / (gamma - 1) ** 5 * bracket


@cache
def _falls_beyond_tables() -> np.ndarray:
    """(3, n), from the last tabled energy on: Klein and Nishina's law, the inverse square, and Sauter's."""
    energy_kev = np.arange(_LAST_TABLED_KEV, ENERGIES, dtype=float)
    laws = np.array([list(map(xraylib.CS_KN, energy_kev.tolist())), energy_kev**-2, _sauter(energy_kev)])
    return laws / laws[:, :1]


@lru_cache(maxsize=64)
def _element_coefficients(element: int) -> np.ndarray:
    sections = xraylib.CS_Compt, xraylib.CS_Rayl, xraylib.CS_Photo
    energies = range(_LAST_TABLED_KEV + 1)
    tabled = np.array([[section(element, float(max(kev, 1))) for kev in energies] for section in sections])
    return np.hstack([tabled[:, :-1], tabled[:, -1:] * _falls_beyond_tables()])


@lru_cache(maxsize=16)
def mass_coefficients(compound: str) -> np.ndarray:
    """(3, ENERGIES): Compton, Rayleigh and photoelectric, in cm2/g, at each whole keV."""
    elements, shares = _makeup(compound)
    return np.tensordot(shares, list(map(_element_coefficients, elements)), 1)


def crystal_per_mm(scanner: Scanner) -> np.ndarray:
    """(3, ENERGIES): Compton, Rayleigh and photoelectric. A gapless ring's `packing_fraction` thins it evenly."""
    return mass_coefficients(crystal_formula(scanner)) * scanner.crystal_density_g_cm3 * scanner.packing_fraction / 10


@lru_cache(maxsize=16)
def fluorescence(compound: str) -> Fluorescence:
    giving, lines_kev, weights = np.zeros(ENERGIES), [0.0], [1e-30]
    l_shell_kev = 0.0
    for element, share in zip(*_makeup(compound), strict=True):
        if (edge_kev := xraylib.EdgeEnergy(element, xraylib.K_SHELL)) < _SOFTEST_EDGE_KEV:
            continue
        in_k_shell = (np.arange(ENERGIES) > edge_kev) * (1 - 1 / xraylib.JumpFactor(element, xraylib.K_SHELL))
        mine = share * _element_coefficients(element)[2] * in_k_shell * xraylib.FluorYield(element, xraylib.K_SHELL)
        lines = [getattr(xraylib, f"{name}_LINE") for name in _K_LINES]
        rates = np.array([xraylib.RadRate(element, line) for line in lines])
        giving += mine
        l_shell_kev = max(l_shell_kev, xraylib.EdgeEnergy(element, xraylib.L2_SHELL))
        lines_kev += [xraylib.LineEnergy(element, line) for line in lines]
        weights += list(mine[511] * rates / rates.sum())
    line = (np.cumsum(weights) / sum(weights)).searchsorted((np.arange(QUANTILES) + 0.5) / QUANTILES)
    return Fluorescence(giving / mass_coefficients(compound)[2], np.take(lines_kev, line), l_shell_kev)


def relative_to_511(compound: str = "H2O") -> np.ndarray:
    coefficients = mass_coefficients(compound)
    return coefficients / coefficients[:, 511].sum()


def _quantiles(values: np.ndarray, density: np.ndarray) -> np.ndarray:
    cumulative = np.concatenate([[0], np.cumsum(density[1:] + density[:-1])])
    return np.interp(np.linspace(0, cumulative[-1], QUANTILES + 1), cumulative, values)


@cache
def _compton_cosines() -> np.ndarray:
    cosine, rows = np.linspace(-1, 1, _FINE), []
    for energy_kev in SCATTER_STEP_KEV * np.arange(SCATTER_ENERGIES):
        kept = 1 / (1 + energy_kev / ELECTRON_KEV * (1 - cosine))
        rows.append(_quantiles(cosine, kept**2 * (kept + 1 / kept - 1 + cosine**2)))  # Klein-Nishina
    return np.concatenate(rows)


@lru_cache(maxsize=16)
def _rayleigh_cosines(compound: str) -> np.ndarray:
    """Thomson's law, times the atoms' squared form factors at q = sin(angle / 2) / wavelength."""
    q = np.geomspace(1e-3, 50, 400)
    squared = sum(
        share / xraylib.AtomicWeight(element) * np.array([xraylib.FF_Rayl(element, each) for each in q.tolist()]) ** 2
        for element, share in zip(*_makeup(compound), strict=True)
    )
    half_sine, rows = np.geomspace(1e-4, 1, 1024), []
    cosine = 1 - 2 * half_sine**2
    for energy_kev in SCATTER_STEP_KEV * np.arange(SCATTER_ENERGIES):
        form = np.interp(half_sine * energy_kev / _KEV_ANGSTROM, q, squared)
        rows.append(_quantiles(cosine, (1 + cosine**2) * form * half_sine**2))  # the steps of the cosine grow so
    return np.concatenate(rows)


def _beta_energies() -> np.ndarray:
    """The allowed shape, with the non-relativistic Fermi function."""
    kinetic = np.linspace(1e-3, _BETA_END_KEV, _FINE)
    total = kinetic + ELECTRON_KEV
    momentum = np.sqrt(total**2 - ELECTRON_KEV**2)
    coulomb = 2 * np.pi * _HAFNIUM / 137.036 * total / momentum
    return _quantiles(kinetic, coulomb / -np.expm1(-coulomb) * momentum * total * (_BETA_END_KEV - kinetic) ** 2)


def transport_tables(scanner: Scanner, most_per_cm: float) -> np.ndarray:
    """Return all of `Table`, end to end, as float32. `most_per_cm` is the body's greatest mu at 511 keV."""
    formula, composition = crystal_formula(scanner), crystal_composition(scanner)
    x_rays = fluorescence(formula)
    compton, rayleigh, photo = crystal_per_mm(scanner)
    fluorescing = x_rays.share * photo
    water = relative_to_511()
    more_in_bone = np.maximum(relative_to_511(_BONE) - water, 0)[1:]
    most_bone = np.clip((most_per_cm - SOFT_PER_CM) / (BONE_PER_CM - SOFT_PER_CM), 0, 1)
    most = most_per_cm / 10 * (water.sum(axis=0) + most_bone * more_in_bone.sum(axis=0))
    by_energy = [*np.cumsum([compton, rayleigh, fluorescing, photo - fluorescing], axis=0), most, *water, *more_in_bone]
    # An electron crosses a thin gap to and fro, as often as its path is longer than its track (Bragg and Gray).
    in_gap = electrons.stopping_kev_per_mm(_WATER, ENERGIES) * electrons.detour(composition, ENERGIES)
    by_energy.append(in_gap / (WATER_PER_CM / 10))
    by_energy.append(electrons.track_mm(composition, ENERGIES))
    atomic = x_rays.lines_kev, [x_rays.l_shell_kev]
    cosines = _compton_cosines(), _rayleigh_cosines(formula), _rayleigh_cosines("H2O")
    return np.concatenate([*by_energy, _beta_energies(), *atomic, *cosines]).astype(np.float32)


def black_tables(per_mm: float) -> np.ndarray:
    """Crystals that absorb a photon where it first interacts, and nothing else. They show what a ray meets."""
    tables = np.zeros(Table.WATER_RAYLEIGH_COSINE + _COSINES, np.float32)
    tables[Table.CRYSTAL_TOTAL : Table.BODY_MOST], tables[Table.ELECTRON_TRACK_MM : Table.BETA_KEV] = per_mm, 1e-9
    return tables
