"""What a crystal is made of, and rough cross sections that need no library."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from ..values.errors import InputError
from ..values.scanner import ELECTRON_KEV, Scanner
from ..values.scintillators import ELEMENTS, MATERIALS

AVOGADRO = 6.02214e23
ELECTRON_RADIUS_MM = 2.81794e-12
_LUTETIUM_PHOTO_MM2 = 1.09e-21  # an atom's photoelectric cross section at 511 keV, by xraylib


class Composition(NamedTuple):
    atomic_numbers: tuple[int, ...]
    atoms_per_mm3: tuple[float, ...]

    def per_mm3(self, power: float) -> float:
        """The sum over the atoms of Z to this power. For 1, it counts the electrons."""
        return float(np.dot(np.array(self.atomic_numbers, float) ** power, self.atoms_per_mm3))


def _atoms(formula: str) -> Counter[int]:
    """By atomic number, of a formula such as Lu1.8Y0.2SiO5 or Ca(OH)2."""
    groups: list[Counter[int]] = [Counter()]
    parts = re.findall(r"([A-Z][a-z]?|[()])(\d*\.?\d*)", formula)
    if "".join(symbol + count for symbol, count in parts) != formula:
        raise ValueError(formula)
    for symbol, count in parts:
        if symbol == "(":
            groups.append(Counter())
            continue
        atoms = groups.pop() if symbol == ")" else {ELEMENTS.index(symbol) + 1: 1}
        groups[-1].update({number: each * float(count or 1) for number, each in atoms.items()})
    (whole,) = groups
    if not +whole:
        raise ValueError(formula)
    return +whole


def _mass_numbers(atomic_numbers: np.ndarray) -> np.ndarray:
    """On the line of beta stability, which gives a heavy element's to about 2%."""
    mass = 2.0 * atomic_numbers
    for _ in range(8):
        mass = atomic_numbers * (1.97 + 0.0155 * mass ** (2 / 3))
    return np.where(atomic_numbers == 1, 1.008, np.where(atomic_numbers <= 20, 2.0 * atomic_numbers, mass))


def composition_of(formula: str, density_g_cm3: float) -> Composition:
    try:
        numbers, counts = map(np.array, zip(*_atoms(formula).items(), strict=True))
    except (ValueError, IndexError) as error:
        raise InputError(f"scanner: crystal_material {formula!r} is no chemical formula", "crystal_material") from error
    units_per_mm3 = AVOGADRO * density_g_cm3 / 1000 / (counts @ _mass_numbers(numbers))
    return Composition(tuple(numbers.tolist()), tuple((counts * units_per_mm3).tolist()))


def crystal_formula(scanner: Scanner) -> str:
    known = MATERIALS.get(scanner.crystal_material)
    return known.formula if known else scanner.crystal_material


def crystal_composition(scanner: Scanner) -> Composition:
    """A gapless ring's `packing_fraction` thins it evenly."""
    return composition_of(crystal_formula(scanner), scanner.crystal_density_g_cm3 * scanner.packing_fraction)


def rough_per_mm(composition: Composition, energy_kev: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compton, by Klein and Nishina; and photoelectric, as Z^4.5 / E^2.6, to 40% or better from 150 to 511 keV."""
    k = energy_kev / ELECTRON_KEV
    log = np.log1p(2 * k)
    klein_nishina = (
        (1 + k) / k**2 * (2 * (1 + k) / (1 + 2 * k) - log / k) + log / (2 * k) - (1 + 3 * k) / (1 + 2 * k) ** 2
    )
    compton = 2 * np.pi * ELECTRON_RADIUS_MM**2 * klein_nishina * composition.per_mm3(1)
    return compton, _LUTETIUM_PHOTO_MM2 * composition.per_mm3(4.5) / 71**4.5 * k**-2.6
