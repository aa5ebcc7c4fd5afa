"""The scanner: its crystals, their material, and their response."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .curves import CURVES, Curve, as_curve
from .errors import InputError
from .geometry.base import Size, scanner_number
from .geometry.building import USUAL_DEPTH_MM, Given
from .geometry.crystals import Crystals
from .geometry.inference import USUAL_BLOCK
from .geometry.layout import Layout, Polygon, as_layout, crystals_of
from .geometry.packing import packed, unpacked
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
    "crystal_width_mm": (0.05, 5e3),
    "crystal_height_mm": (0.05, 5e3),
    "reflector_density_g_cm3": (0, 5),
    "threshold_kev": (0, 1e4),
    "timing_power": (0, 2),
    "dead_time_ns": (0, 1e6),
}
FWHM = "energy_fwhm_at_511"
TIMED_KEV = (10.0, 5000.0)  # beyond these, the timing changes no more
_QUADRA_MBQ = 14.6
_QUADRA_MM3 = Ring(410, 20, 1060, 320, 760, 20, 10).volume_mm3
_WHOLE = ("rings", "crystals_per_ring", "block_around", "block_along")
_BY_MATERIAL = ("crystal_density_g_cm3", "intrinsic_mbq")
# A ring of identical crystals has these at their defaults, and is stored without them.
_UNLESS_SET = dict.fromkeys(("crystals", "layout", "crystal_width_mm", "crystal_height_mm", "threshold_kev", *CURVES))
_UNLESS_SET |= {"timing_power": 0, "dead_time_ns": 0, "reflector_density_g_cm3": 1.2, "assumed": ()}
_PAPERS_RESOLUTIONS = {"crt_ps": 214, "energy_eta": 2.25}


def checked_value(name: str, value: Any) -> Any:
    return scanner_number(name, value, *RANGES[name], whole=name in _WHOLE)


def _as_crystals(crystals: Any, given: Given) -> Crystals:
    if not isinstance(crystals, Crystals | Mapping):
        from ..formats.scanners import read_crystals  # late import: a public class that takes a path

        return read_crystals(crystals, given)
    table = crystals if isinstance(crystals, Crystals) else unpacked(crystals)
    for name, size, own in zip(given._fields, given, table.crystal_mm, strict=False):
        if size is not None and abs(size - own) > 0.01 * own:
            raise InputError(
                f"scanner: crystal_{name} is {size:g}, but these crystals have {own:g}; read their table anew",
                "scanner",
            )
    return table


@dataclass(frozen=True, init=False, repr=False)
class Scanner:
    """A scanner around the z axis. What is left out is the Quadra's value. docs/scanners.md has every value.

    `crt_ps` is the coincidence resolving time (FWHM) at 511 keV, and `radius_mm` reaches the crystals' front.
    An energy E has the standard deviation `energy_eta * sqrt(E)`, in keV. In its place,
    `energy_fwhm_at_511` takes a data sheet's figure as a fraction: 0.10 for 10% FWHM.

    It is a gapless ring, unless it has `crystals` (a crystal table, or a file's path) or a `layout` of flat blocks.
    Those give its length and its numbers of rings and crystals, and a table also gives its radius.
    The density follows from the material, and `intrinsic_mbq` from its mass of lutetium.
    `assumed` names what nobody stated: "crt_ps", "energy_eta", or "everything". Corrected results are refused with it.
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
    crystals: Crystals | None
    layout: Layout | None
    crystal_width_mm: float | None
    crystal_height_mm: float | None
    reflector_density_g_cm3: float
    threshold_kev: float | None
    timing_power: float
    dead_time_ns: float
    energy_curve_kev: Curve | None
    time_walk_ps: Curve | None
    assumed: tuple[str, ...] = field(compare=False)

    def __init__(
        self,
        crt_ps: float = 214,
        energy_eta: float | None = None,
        radius_mm: float = 410,
        crystal_depth_mm: float | None = None,
        length_mm: float = 1060,
        rings: int = 320,
        crystals_per_ring: int = 760,
        crystal_material: str | None = None,
        crystal_density_g_cm3: float | None = None,
        block_around: int | None = None,
        block_along: int | None = None,
        packing_fraction: float = 1,
        intrinsic_mbq: float | None = None,
        *,
        energy_fwhm_at_511: float | None = None,
        crystals: Any = None,
        layout: Mapping[str, Any] | Layout | None = None,
        crystal_width_mm: float | None = None,
        crystal_height_mm: float | None = None,
        reflector_density_g_cm3: float = 1.2,
        threshold_kev: float | None = None,
        timing_power: float = 0,
        dead_time_ns: float = 0,
        energy_curve_kev: Any = None,
        time_walk_ps: Any = None,
        assumed: Sequence[str] = (),
    ) -> None:
        if energy_fwhm_at_511 is not None:
            if energy_eta is not None:
                raise InputError(f"scanner: give energy_eta or {FWHM}, not both", FWHM)
            scanner_number(FWHM, energy_fwhm_at_511, 0.0011, 1, hint=" (a fraction: 0.10 for 10%)")
            energy_eta = energy_fwhm_at_511 * math.sqrt(511) / FWHM_PER_SIGMA
        self._set(crt_ps=crt_ps, energy_eta=2.25 if energy_eta is None else energy_eta, timing_power=timing_power)
        self._set(dead_time_ns=dead_time_ns, reflector_density_g_cm3=reflector_density_g_cm3)
        self._set(radius_mm=radius_mm, length_mm=length_mm, rings=rings, crystals_per_ring=crystals_per_ring)
        self._set(packing_fraction=packing_fraction)
        self._set_if_given(threshold_kev=threshold_kev)
        self._set_if_given(crystal_depth_mm=crystal_depth_mm, block_around=block_around, block_along=block_along)
        self._set_if_given(crystal_width_mm=crystal_width_mm, crystal_height_mm=crystal_height_mm)
        vars(self)["energy_curve_kev"] = as_curve("energy_curve_kev", energy_curve_kev)
        vars(self)["time_walk_ps"] = as_curve("time_walk_ps", time_walk_ps)
        self._set_geometry(crystals, layout)
        self._set_material(crystal_material, crystal_density_g_cm3, intrinsic_mbq)
        self._set_assumed(assumed)

    def _set_assumed(self, names: Sequence[str]) -> None:
        """A resolution that has been changed since is no longer assumed."""
        if not isinstance(names, list | tuple):
            raise InputError('scanner: assumed must be a list of names, such as ["crt_ps"]', "scanner")
        unchanged = [name for name, value in _PAPERS_RESOLUTIONS.items() if getattr(self, name) == value]
        if len(unchanged) == len(_PAPERS_RESOLUTIONS):
            unchanged.append("everything")
        vars(self)["assumed"] = tuple(name for name in unchanged if name in names)

    def _set(self, **values: float) -> None:
        vars(self).update({name: checked_value(name, value) for name, value in values.items()})

    def _set_if_given(self, **values: float | None) -> None:
        vars(self).update(dict.fromkeys(values))
        self._set(**{name: value for name, value in values.items() if value is not None})

    def _set_geometry(self, crystals: Any, layout: Any) -> None:
        face = self.crystal_width_mm, self.crystal_height_mm
        given = Given(self.crystal_depth_mm, *face, self.block_around, self.block_along)
        if crystals is not None and layout is not None:
            raise InputError("scanner: give crystals or a layout, not both", "scanner")
        if crystals is None and face.count(None) != (2 if layout is None else 0):
            raise InputError(
                "scanner: a layout needs both crystal_width_mm and crystal_height_mm, and a gapless ring takes "
                "neither: its crystals' size follows from rings and crystals_per_ring",
                "scanner",
            )
        if (crystals is not None or layout is not None) and self.packing_fraction != 1:
            raise InputError(
                "scanner: packing_fraction is for a gapless ring; these crystals have real gaps", "scanner"
            )
        object.__setattr__(self, "crystals", None if crystals is None else _as_crystals(crystals, given))
        object.__setattr__(self, "layout", None if layout is None else as_layout(layout))
        self._set(crystal_depth_mm=given.depth_mm or USUAL_DEPTH_MM)
        self._set(block_around=given.block_around or USUAL_BLOCK[0], block_along=given.block_along or USUAL_BLOCK[1])
        if polygon := self._polygon:
            self._set_nearest(length_mm=round(polygon.length_mm, 3), rings=polygon.rings)
            self._set_nearest(crystals_per_ring=polygon.crystals_per_ring)
        elif table := self.crystals:
            (depth, width, height), (around, along) = table.crystal_mm, table.block_crystals
            self._set_nearest(crystal_depth_mm=depth, crystal_width_mm=width, crystal_height_mm=height)
            self._set_nearest(radius_mm=round(table.face_distance_mm, 3), length_mm=round(table.envelope.length_mm, 3))
            self._set_nearest(rings=table.rings, crystals_per_ring=table.count // table.rings)
            self._set_nearest(block_around=around, block_along=along)

    def _set_nearest(self, **values: float) -> None:
        self._set(**{name: min(max(value, RANGES[name][0]), RANGES[name][1]) for name, value in values.items()})

    def _set_material(self, given: str | None, density_g_cm3: float | None, intrinsic_mbq: float | None) -> None:
        usual = (self.crystals and self.crystals.material) or "LSO"
        name, material = material_named(usual if given is None else given, density_g_cm3)
        object.__setattr__(self, "crystal_material", name)
        self._set(crystal_density_g_cm3=material.density_g_cm3 if density_g_cm3 is None else density_g_cm3)
        if intrinsic_mbq is None:
            volume = (self._polygon or self.geometry).volume_mm3 / _QUADRA_MM3
            density = self.packing_fraction * self.crystal_density_g_cm3 / MATERIALS["LSO"].density_g_cm3
            intrinsic_mbq = float(f"{_QUADRA_MBQ * volume * material.lutetium * density:.6g}")
        self._set(intrinsic_mbq=intrinsic_mbq)

    @property
    def _polygon(self) -> Polygon | None:
        if self.layout is None:
            return None
        size = Size(self.crystal_depth_mm, self.crystal_width_mm or 0, self.crystal_height_mm or 0)
        return Polygon(self.layout, self.radius_mm, size, self.block_around, self.block_along)

    def __repr__(self) -> str:
        return f"Scanner({', '.join(f'{name}={value!r}' for name, value in brief_values(self).items())})"

    @cached_property
    def geometry(self) -> Ring | Crystals:
        """For the library's own use: where the crystals are."""
        if polygon := self._polygon:
            return crystals_of(polygon)
        if self.crystals:
            return self.crystals
        sizes = self.radius_mm, self.crystal_depth_mm, self.length_mm
        return Ring(*sizes, self.rings, self.crystals_per_ring, self.block_around, self.block_along)

    @property
    def time_sigma_ps(self) -> float:
        """Standard deviation of one hit's time at 511 keV, with the paper's 2.35."""
        return self.crt_ps / (math.sqrt(2) * 2.35)


def time_sigma_at(scanner: Scanner, energy_kev: Any) -> Any:
    """In ps, of a hit with this energy."""
    if not scanner.timing_power:
        return scanner.time_sigma_ps
    return scanner.time_sigma_ps * (511 / np.clip(energy_kev, *TIMED_KEV)) ** scanner.timing_power


def _values(scanner: Scanner) -> dict[str, Any]:
    values = asdict(scanner)
    return {name: value for name, value in values.items() if name not in _UNLESS_SET or value != _UNLESS_SET[name]}


def stored_values(scanner: Scanner) -> dict[str, Any]:
    """All its values, as JSON can hold them."""
    return _values(scanner) | ({"crystals": packed(scanner.crystals)} if scanner.crystals else {})


def shown_values(scanner: Scanner) -> dict[str, Any]:
    """The same, with only a short name for a crystal table. What is assumed is left to the findings."""
    values = {name: value for name, value in _values(scanner).items() if name != "assumed"}
    return values | ({"crystals": repr(scanner.crystals)} if scanner.crystals else {})


def implied_names(scanner: Scanner) -> list[str]:
    """The values that follow from its crystal table or its layout."""
    by_layout = ["length_mm", "rings", "crystals_per_ring", "packing_fraction"]
    by_table = ["radius_mm", "crystal_depth_mm", "crystal_width_mm", "crystal_height_mm", "block_around", "block_along"]
    return [*by_layout, *by_table] if scanner.crystals else by_layout if scanner.layout else []


def brief_values(scanner: Scanner) -> dict[str, Any]:
    """Enough values to make it again: those of the crystals only if the others do not imply them."""
    values = {name: value for name, value in _values(scanner).items() if name not in implied_names(scanner)}
    if scanner.crystals or scanner.layout:
        briefer = {name: value for name, value in values.items() if name not in _BY_MATERIAL}
    else:
        briefer = {name: value for k, (name, value) in enumerate(values.items()) if k < 7 or name in _UNLESS_SET}
    is_formula = scanner.crystal_material not in MATERIALS
    return briefer if not is_formula and Scanner(**briefer) == scanner else values
