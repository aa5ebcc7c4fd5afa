"""Cross sections from xraylib, and the tables that kernels/world.h reads."""

from functools import cache, lru_cache

import numpy as np

from ..values.errors import InputError, need
from ..values.scanner import ELECTRON_KEV, Scanner
from ..values.scintillators import MATERIALS

ENERGIES, QUANTILES, SCATTER_ENERGIES = 640, 256, 66
SCATTER_STEP_KEV = ELECTRON_KEV / 64
SOFT_PER_CM, BONE_PER_CM = 0.1, 0.17  # between these, tissue is taken to turn to cortical bone
_BONE = "Bone, Cortical (ICRP)"
_BETA_END_KEV, _HAFNIUM = 593.0, 72
_FINE = 8192


@lru_cache(maxsize=16)
def mass_coefficients(compound: str) -> np.ndarray:
    """(2, ENERGIES): Compton and photoelectric, in cm2/g, at each whole keV."""
    xraylib = need("xraylib", "scan")
    try:
        makeup = xraylib.GetCompoundDataNISTByName(compound) if compound == _BONE else xraylib.CompoundParser(compound)
        by_element = [
            [[section(element, float(max(kev, 1))) for kev in range(ENERGIES)] for element in makeup["Elements"]]
            for section in (xraylib.CS_Compt, xraylib.CS_Photo)
        ]
    except ValueError as error:
        raise InputError(
            f"scanner: crystal_material {compound!r} is no chemical formula", "crystal_material"
        ) from error
    return np.array(makeup["massFractions"]) @ np.array(by_element)


def crystal_per_mm(scanner: Scanner) -> np.ndarray:
    """(2, ENERGIES): Compton and photoelectric. The gaps between crystals thin the ring evenly."""
    known = MATERIALS.get(scanner.crystal_material)
    density = scanner.crystal_density_g_cm3 * scanner.packing_fraction
    return mass_coefficients(known.formula if known else scanner.crystal_material) * density / 10


def relative_to_511(compound: str = "H2O") -> np.ndarray:
    coefficients = mass_coefficients(compound)
    return coefficients / coefficients[:, 511].sum()


def _quantiles(values: np.ndarray, density: np.ndarray) -> np.ndarray:
    cumulative = np.concatenate([[0], np.cumsum(density[1:] + density[:-1])])
    return np.interp(np.linspace(0, cumulative[-1], QUANTILES + 1), cumulative, values)


@cache
def _scatter_cosines() -> np.ndarray:
    cosine, rows = np.linspace(-1, 1, _FINE), []
    for energy_kev in SCATTER_STEP_KEV * np.arange(SCATTER_ENERGIES):
        kept = 1 / (1 + energy_kev / ELECTRON_KEV * (1 - cosine))
        rows.append(_quantiles(cosine, kept**2 * (kept + 1 / kept - 1 + cosine**2)))  # Klein-Nishina
    return np.concatenate(rows)


def _beta_energies() -> np.ndarray:
    """The allowed shape, with the non-relativistic Fermi function."""
    kinetic = np.linspace(1e-3, _BETA_END_KEV, _FINE)
    total = kinetic + ELECTRON_KEV
    momentum = np.sqrt(total**2 - ELECTRON_KEV**2)
    coulomb = 2 * np.pi * _HAFNIUM / 137.036 * total / momentum
    return _quantiles(kinetic, coulomb / -np.expm1(-coulomb) * momentum * total * (_BETA_END_KEV - kinetic) ** 2)


def _tables(crystal: np.ndarray, water: np.ndarray, bone_photo: np.ndarray, most_per_cm: float) -> np.ndarray:
    more_photo = np.maximum(bone_photo - water[1], 0)
    most_bone = np.clip((most_per_cm - SOFT_PER_CM) / (BONE_PER_CM - SOFT_PER_CM), 0, 1)
    most = most_per_cm / 10 * (water.sum(axis=0) + most_bone * more_photo)
    rows = [crystal.sum(axis=0), crystal[0], most, *water, more_photo]
    return np.concatenate([*rows, _beta_energies(), _scatter_cosines()]).astype(np.float32)


def transport_tables(scanner: Scanner, most_per_cm: float) -> np.ndarray:
    """`most_per_cm` is the body's greatest mu at 511 keV."""
    return _tables(crystal_per_mm(scanner), relative_to_511(), relative_to_511(_BONE)[1], most_per_cm)


def rough_tables(most_per_cm: float) -> np.ndarray:
    """Power laws in place of the cross sections, so that backends can be compared without xraylib."""
    laws = (511 / np.maximum(np.arange(ENERGIES), 1)) ** np.array([[0.35], [2.6]])
    return _tables(laws * [[0.05], [0.03]], laws * [[1], [2e-4]], 2e-3 * laws[1], most_per_cm)
