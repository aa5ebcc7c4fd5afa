"""Where a map lies in the scanner: the options `map_axes` and `map_shift_mm`."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from .errors import InputError


@dataclass(frozen=True, eq=False)
class Placement:
    """A point p of the map lies at `axes` @ p + `shift_mm` in the scanner. `axes` mirrors and permutes."""

    axes: np.ndarray = field(default_factory=lambda: np.eye(3))
    shift_mm: np.ndarray = field(default_factory=lambda: np.zeros(3))

    @property
    def matrix(self) -> np.ndarray:
        return np.vstack([np.column_stack([self.axes, self.shift_mm]), [0, 0, 0, 1]])

    def after(self, first: "Placement") -> "Placement":
        return Placement(self.axes @ first.axes, self.axes @ first.shift_mm + self.shift_mm)

    @property
    def undone(self) -> "Placement":
        return Placement(self.axes.T, -self.axes.T @ self.shift_mm)

    @property
    def axes_text(self) -> str:
        return ",".join("-" * int(row.sum() < 0) + "xyz"[np.abs(row).argmax()] for row in self.axes)

    @property
    def flags(self) -> str:
        shift = ",".join(f"{mm + 0:g}" for mm in self.shift_mm.round(1))
        return f"--map-axes {self.axes_text} --map-shift-mm {shift}"


def _axes(given: str | Sequence[str]) -> np.ndarray:
    with suppress(TypeError, AttributeError):
        names = [name.strip().lower() for name in (given.split(",") if isinstance(given, str) else given)]
        if all(re.fullmatch("[+-]?[xyz]", name) for name in names) and sorted(n[-1] for n in names) == list("xyz"):
            return np.array([np.eye(3)["xyz".index(name[-1])] * (-1 if name[0] == "-" else 1) for name in names])
    raise InputError(f"map_axes must name x, y and z once each, as in -x,-y,z, not {given!r}", "map_axes")


def _shift_mm(given: str | Sequence[float]) -> np.ndarray:
    with suppress(TypeError, ValueError):
        shift = np.array(given.split(",") if isinstance(given, str) else given, float)
        if shift.shape == (3,) and (np.abs(shift) < 1e6).all():
            return shift
    raise InputError(f"map_shift_mm must be three finite numbers, not {given!r}", "map_shift_mm")


def as_placement(map_axes: str | Sequence[str] | None, map_shift_mm: str | Sequence[float] | None) -> Placement | None:
    """None if neither is given."""
    if map_axes is None and map_shift_mm is None:
        return None
    return Placement(
        _axes("x,y,z" if map_axes is None else map_axes), _shift_mm((0, 0, 0) if map_shift_mm is None else map_shift_mm)
    )
