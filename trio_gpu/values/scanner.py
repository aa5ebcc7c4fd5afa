"""The scanner: its resolutions and its cylinder of crystals."""

import math
import numbers
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import Any

from .errors import InputError
from .geometry.ring import Ring
from .scintillators import MATERIALS, material_named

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
FWHM = "energy_fwhm_at_511"
_QUADRA_MBQ = 14.6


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
                raise InputError(f"scanner: give energy_eta or {FWHM}, not both", FWHM)
            _check(FWHM, energy_fwhm_at_511, 0.0011, 1, " (a fraction: 0.10 for 10%)")
            energy_eta = energy_fwhm_at_511 * math.sqrt(511) / FWHM_PER_SIGMA
        eta = 2.25 if energy_eta is None else energy_eta
        name, material = material_named(crystal_material, crystal_density_g_cm3)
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
