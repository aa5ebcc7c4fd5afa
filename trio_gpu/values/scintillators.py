"""The materials that crystals are made of."""

import re
from typing import NamedTuple

from .errors import InputError

ELEMENTS = (  # noqa: SIM905
    "H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr Rb Sr Y Zr Nb "
    "Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Lu Hf Ta W Re Os Ir Pt Au "
    "Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U"
).split()


class Material(NamedTuple):
    formula: str
    density_g_cm3: float
    lutetium: float  # for each gram, beside LSO's


MATERIALS = {
    "LSO": Material("Lu2SiO5", 7.4, 1),
    "LYSO": Material("Lu1.8Y0.2SiO5", 7.1, 0.935),
    "BGO": Material("Bi4Ge3O12", 7.13, 0),
    "GAGG": Material("Gd3Al2Ga3O12", 6.63, 0),
    "plastic": Material("C9H10", 1.03, 0),
}


def material_named(name: object, density_g_cm3: float | None) -> tuple[str, Material]:
    """A known crystal by its name in any case, or a chemical formula with its density."""
    for known, material in MATERIALS.items():
        if isinstance(name, str) and name.lower() == known.lower():
            return known, material
    if not (isinstance(name, str) and re.fullmatch(r"[A-Z(][A-Za-z0-9.()]{0,59}", name) and density_g_cm3):
        raise InputError(
            f"scanner: crystal_material must be one of {', '.join(MATERIALS)}, or a formula such as LaBr3 given "
            f"with crystal_density_g_cm3, not {name!r}",
            "crystal_material",
        )
    return name, Material(name, density_g_cm3, "Lu" in name)
