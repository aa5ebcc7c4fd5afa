"""Flat sides of equal blocks around the z axis: a polygon, or panels."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .base import Size, scanner_number
from .crystals import Crystals, check_count


class Line(NamedTuple):
    """Crystals in a line, centred on zero."""

    place_mm: np.ndarray
    block: np.ndarray


def line_of(size_mm: float, tiers: Sequence[tuple[int, float]], tiers_in_block: int = 1) -> Line:
    """Each tier is so many of the tier before it, with a gap between their edges. The first is of crystals."""
    place = np.zeros(1)
    for count, gap_mm in tiers:
        pitch = size_mm + gap_mm
        place = ((np.arange(count) - (count - 1) / 2)[:, None] * pitch + place).ravel()
        size_mm = count * pitch - gap_mm
    return Line(place, np.arange(len(place)) // math.prod(count for count, _ in tiers[:tiers_in_block]))


def sides_of(angles_deg: np.ndarray, radius_mm: float, across: Line, along: Line, size: Size) -> dict[str, np.ndarray]:
    """A crystal table. The ids go round the first ring, side after side, and then round the next.

    Angles and the places across a side run from the x axis toward y. The radius reaches the crystals' fronts.
    """
    ring, side, place = np.indices((len(along.place_mm), len(angles_deg), len(across.place_mm))).reshape(3, -1)
    outward = np.exp(1j * np.radians(angles_deg)).round(12)
    in_plane = (outward[:, None] * (radius_mm + size.depth / 2 + 1j * across.place_mm))[side, place]
    block = (along.block[ring] * len(angles_deg) + side) * (across.block[-1] + 1) + across.block[place]
    same = {"nz": 0, "hx": 0, "hy": 0, "hz": 1, "depth_mm": size.depth, "width_mm": size.width}
    columns = {name: np.full(len(ring), value, "f4") for name, value in (same | {"height_mm": size.height}).items()}
    columns |= {"crystal": np.arange(len(ring)), "block": block, "nx": outward.real[side], "ny": outward.imag[side]}
    return columns | {"x_mm": in_plane.real, "y_mm": in_plane.imag, "z_mm": along.place_mm[ring]}


def _number(name: str, value: Any, low: float, high: float, whole: bool = False) -> Any:
    return scanner_number(f"layout: {name}", value, low, high, whole)


@dataclass(frozen=True)
class Layout:
    """A gap is from edge to edge: one number, or one around and one along. docs/scanners.md has examples."""

    sides: int = 0
    first_angle_deg: float = 0
    angles_deg: tuple[float, ...] = ()  # of each panel, in place of the two above
    blocks_around: int = 1  # on each side
    blocks_along: int = 1  # in each section
    sections: int = 1
    crystal_gap_mm: tuple[float, float] = (0, 0)
    block_gap_mm: tuple[float, float] = (0, 0)
    section_gap_mm: float = 0

    def __post_init__(self) -> None:
        if not isinstance(self.angles_deg, list | tuple) or bool(self.sides) == bool(self.angles_deg):
            raise InputError("scanner: layout: give sides, as a number, or angles_deg, as a list", "scanner")
        checked: dict[str, Any] = {
            "angles_deg": tuple(_number("angles_deg", angle, -360, 360) for angle in self.angles_deg)
        }
        checked["sides"] = self.sides and _number("sides", self.sides, 2, 1e4, whole=True)
        checked["first_angle_deg"] = _number("first_angle_deg", self.first_angle_deg, -360, 360)
        checked["section_gap_mm"] = _number("section_gap_mm", self.section_gap_mm, 0, 5e3)
        for name in ("blocks_around", "blocks_along", "sections"):
            checked[name] = _number(name, getattr(self, name), 1, 1e4, whole=True)
        for name in ("crystal_gap_mm", "block_gap_mm"):
            gaps = getattr(self, name)
            gaps = gaps if isinstance(gaps, list | tuple) and len(gaps) == 2 else (gaps, gaps)
            checked[name] = tuple(_number(name, gap, 0, 1e3) for gap in gaps)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def angles(self) -> np.ndarray:
        """Of each side, in degrees from the x axis toward y."""
        return np.array(self.angles_deg or self.first_angle_deg + np.arange(self.sides) * 360 / self.sides)


def as_layout(given: Any) -> Layout:
    if isinstance(given, Layout):
        return given
    known = [field.name for field in fields(Layout)]
    if not isinstance(given, Mapping):
        raise InputError(f"scanner: layout must be a table, with the keys {', '.join(known)}", "scanner")
    values = {str(key).lower(): value for key, value in given.items()}
    if unknown := [key for key in values if key not in known]:
        raise InputError(
            f"scanner: layout: unknown key {unknown[0]!r}; its keys are {', '.join(known)}. In TOML, the scanner's "
            "other keys go above [layout]",
            "scanner",
        )
    return Layout(**values)


@dataclass(frozen=True)
class Polygon:
    """A layout, with the scanner's radius and its crystals' and blocks' sizes."""

    layout: Layout
    radius_mm: float
    size: Size
    block_around: int
    block_along: int

    def __post_init__(self) -> None:
        check_count(self.rings * self.crystals_per_ring, "scanner: layout")
        angles, width = np.sort(self.layout.angles % 360), np.ptp(self.across.place_mm) + self.size.width
        closest = np.diff(angles, append=angles[0] + 360).min()
        if closest < 180 and width > (room := 2 * self.radius_mm * math.tan(math.radians(closest / 2))) + 0.01:
            raise InputError(
                f"scanner: layout: its sides overlap: they are {width:.4g} mm wide, but at a radius of "
                f"{self.radius_mm:g} mm and {closest:.4g} degrees apart there is room for {room:.4g}",
                "scanner",
            )

    @property
    def rings(self) -> int:
        return self.block_along * self.layout.blocks_along * self.layout.sections

    @property
    def crystals_per_ring(self) -> int:
        return self.block_around * self.layout.blocks_around * len(self.layout.angles)

    @property
    def across(self) -> Line:
        layout = self.layout
        tiers = (self.block_around, layout.crystal_gap_mm[0]), (layout.blocks_around, layout.block_gap_mm[0])
        return line_of(self.size.width, tiers)

    @property
    def along(self) -> Line:
        layout = self.layout
        tiers = (self.block_along, layout.crystal_gap_mm[1]), (layout.blocks_along, layout.block_gap_mm[1])
        return line_of(self.size.height, [*tiers, (layout.sections, layout.section_gap_mm)])

    @property
    def length_mm(self) -> float:
        return float(np.ptp(self.along.place_mm)) + self.size.height

    @property
    def volume_mm3(self) -> float:
        return self.rings * self.crystals_per_ring * math.prod(self.size)


@lru_cache(maxsize=4)
def crystals_of(polygon: Polygon) -> Crystals:
    return Crystals(sides_of(polygon.layout.angles, polygon.radius_mm, polygon.across, polygon.along, polygon.size))
