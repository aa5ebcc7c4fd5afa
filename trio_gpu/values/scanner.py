"""The scanner: its resolutions and its cylinder of crystals."""

import math
import numbers
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from .encoding import decode
from .errors import InputError
from .geometry.ring import Ring

LIGHT_MM_PER_PS = 0.299792458
ELECTRON_KEV = 510.99895
FWHM_PER_SIGMA = 2 * math.sqrt(2 * math.log(2))

# Wide enough for any detector, and narrow enough for float32 and to catch a wrong unit.
RANGES: dict[str, tuple[float, float]] = {
    "crt_ps": (1, 1e6),
    "energy_eta": (0.01, 100),
    "radius_mm": (5, 1e4),
    "crystal_depth_mm": (0.01, 1e3),
    "length_mm": (1, 1e5),
    "rings": (1, 1e6),
    "crystals_per_ring": (3, 1e6),
    "crystal_density_g_cm3": (0.1, 25),
    "block_around": (1, 1e6),
    "block_along": (1, 1e6),
    "packing_fraction": (0.01, 1),
    "intrinsic_mbq": (0, 1e12),
}
_FWHM = "energy_fwhm_at_511"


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
_QUADRA_MBQ = 14.6


def _material(name: object, density_g_cm3: float | None) -> tuple[str, Material]:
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


def _ring_mm3(radius_mm: float, depth_mm: float, length_mm: float) -> float:
    return math.pi * depth_mm * (2 * radius_mm + depth_mm) * length_mm


def _check(name: str, value: Any, low: float, high: float, hint: str = "") -> None:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and low <= value <= high):
        raise InputError(f"scanner: {name} must be a number from {low:g} to {high:g}{hint}, not {value!r}", name)


@dataclass(frozen=True, init=False, repr=False)
class Scanner:
    """A cylindrical scanner around the z axis. What is left out is the Quadra's value.

    `crt_ps` is the coincidence resolving time (FWHM), and `radius_mm` reaches the crystals' front.
    An energy E has the standard deviation `energy_eta * sqrt(E)`, in keV. In its place,
    `energy_fwhm_at_511` takes a data sheet's figure as a fraction: 0.10 for 10% FWHM.

    The values from `crystal_material` on matter only where photons are followed through the crystals.
    The density follows from the material, and `intrinsic_mbq` from its mass of lutetium.
    """

    crt_ps: float
    energy_eta: float
    radius_mm: float
    crystal_depth_mm: float
    length_mm: float
    rings: int
    crystals_per_ring: int
    crystal_material: str
    crystal_density_g_cm3: float
    block_around: int
    block_along: int
    packing_fraction: float
    intrinsic_mbq: float

    def __init__(
        self,
        crt_ps: float = 214,
        energy_eta: float | None = None,
        radius_mm: float = 410,
        crystal_depth_mm: float = 20,
        length_mm: float = 1060,
        rings: int = 320,
        crystals_per_ring: int = 760,
        crystal_material: str = "LSO",
        crystal_density_g_cm3: float | None = None,
        block_around: int = 20,
        block_along: int = 10,
        packing_fraction: float = 1,
        intrinsic_mbq: float | None = None,
        *,
        energy_fwhm_at_511: float | None = None,
    ) -> None:
        if energy_fwhm_at_511 is not None:
            if energy_eta is not None:
                raise InputError(f"scanner: give energy_eta or {_FWHM}, not both", _FWHM)
            _check(_FWHM, energy_fwhm_at_511, 0.0011, 1, " (a fraction: 0.10 for 10%)")
            energy_eta = energy_fwhm_at_511 * math.sqrt(511) / FWHM_PER_SIGMA
        eta = 2.25 if energy_eta is None else energy_eta
        name, material = _material(crystal_material, crystal_density_g_cm3)
        density = material.density_g_cm3 if crystal_density_g_cm3 is None else crystal_density_g_cm3
        object.__setattr__(self, "crystal_material", name)
        self._set(crt_ps=crt_ps, energy_eta=eta, radius_mm=radius_mm, crystal_depth_mm=crystal_depth_mm)
        self._set(length_mm=length_mm, rings=rings, crystals_per_ring=crystals_per_ring)
        self._set(crystal_density_g_cm3=density, packing_fraction=packing_fraction)
        self._set(block_around=block_around, block_along=block_along)
        if intrinsic_mbq is None:
            volume = _ring_mm3(radius_mm, crystal_depth_mm, length_mm) / _ring_mm3(410, 20, 1060)
            lutetium = material.lutetium * packing_fraction * density / MATERIALS["LSO"].density_g_cm3
            intrinsic_mbq = float(f"{_QUADRA_MBQ * volume * lutetium:.6g}")
        self._set(intrinsic_mbq=intrinsic_mbq)

    def _set(self, **values: float) -> None:
        whole = {field.name for field in fields(self) if field.type is int}
        for name, value in values.items():
            _check(name, value, *RANGES[name])
            if name in whole and value != int(value):
                raise InputError(f"scanner: {name} must be a whole number, not {value!r}", name)
            object.__setattr__(self, name, int(value) if name in whole else float(value))

    def __repr__(self) -> str:
        return f"Scanner({', '.join(f'{name}={value!r}' for name, value in brief_values(self).items())})"

    @cached_property
    def geometry(self) -> Ring:
        """For the library's own use: where the crystals are."""
        sizes = self.radius_mm, self.crystal_depth_mm, self.length_mm
        return Ring(*sizes, self.rings, self.crystals_per_ring, self.block_around, self.block_along)

    @property
    def time_sigma_ps(self) -> float:
        """Standard deviation of one hit's time, with the paper's 2.35."""
        return self.crt_ps / (math.sqrt(2) * 2.35)


def brief_values(scanner: Scanner) -> dict[str, Any]:
    """Enough values to make it again: those of the crystals only if the others do not imply them."""
    values = asdict(scanner)
    first_seven = dict(list(values.items())[:7])
    return first_seven if Scanner(**first_seven) == scanner else values


PRESETS = {
    "quadra": Scanner(),
    "quadra-10pct-fwhm": Scanner(energy_fwhm_at_511=0.10),
}
ScannerLike = Scanner | str | os.PathLike[str]


def scanner_name(scanner: Scanner | None) -> str:
    """A preset's name, or the values."""
    named = [f"scanner {name}" for name, known in PRESETS.items() if known == scanner]
    return named[0] if named else str(scanner or "no scanner")


def preset(name: str) -> Scanner:
    if name.lower() not in PRESETS:
        raise InputError(f"no scanner preset is called {name!r}; there are: {', '.join(PRESETS)}", "scanner")
    return PRESETS[name.lower()]


def from_values(given: Mapping[str, Any]) -> Scanner:
    """A scanner from named values, on top of the preset that `preset` names."""
    values = {key.strip().lower(): value for key, value in given.items()}
    if len(values) < len(given):
        raise InputError("scanner: a key is given twice, in different letter case", "scanner")
    known = [*RANGES, "crystal_material", _FWHM, "preset"]
    for key in values:
        if key not in known:
            raise InputError(f"scanner: unknown key {key!r}; the keys are {', '.join(known)}", "scanner")
    base = brief_values(preset(str(values.pop("preset", "quadra"))))
    if _FWHM in values:
        del base["energy_eta"]
    return Scanner(**(base | values))


def from_toml(data: bytes, path: str) -> Scanner:
    try:
        values = tomllib.loads(decode(data).replace("\r\n", "\n").replace("\r", "\n"))
        if [key.lower() for key in values] == ["scanner"] and isinstance(table := next(iter(values.values())), dict):
            values = table
        if not values:
            raise InputError("it holds no scanner values")
        return from_values(values)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}; write lines like crt_ps = 214.5", "scanner") from error
    except InputError as error:
        raise InputError(f"{path}: {error}", "scanner") from error


def as_scanner(scanner: ScannerLike) -> Scanner:
    """Resolve a preset's name, a TOML path or a `Scanner`."""
    if isinstance(scanner, Scanner):
        return scanner
    if isinstance(scanner, str) and scanner.lower() in PRESETS:
        return preset(scanner)
    if isinstance(scanner, str | os.PathLike) and os.path.isfile(scanner):
        return from_toml(Path(scanner).read_bytes(), str(scanner))
    raise InputError(f"scanner {scanner!r} is not a preset ({', '.join(PRESETS)}), a TOML file or a Scanner", "scanner")
