"""From the columns that a file gives to a whole crystal table: checked, and with what it lacks inferred."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from . import inference
from .crystals import CENTRE, DEPTH_AXIS, HEIGHT_AXIS, IDS, SIZE, Crystals, check_count
from .levels import ranked
from .overlaps import first_overlap

USUAL_DEPTH_MM = 20.0
_LIMITS = dict.fromkeys(CENTRE, (-5e4, 5e4)) | dict.fromkeys(SIZE, (0.05, 5e3))
_LIMITS |= dict.fromkeys((*DEPTH_AXIS, *HEIGHT_AXIS), (-1e4, 1e4))
_LIMITS |= {"gain": (1e-9, 1e9), "offset_ps": (-1e7, 1e7), "efficiency": (0, 1e3)}
_FINEST_PITCH_MM, _COARSEST_PITCH_MM = 0.7, 150.0  # where no size is given, a pitch beyond these is a wrong unit
_UNIT_NAMES = {10: "cm", 1000: "m", 0.1: "tenths of a mm", 0.001: "um"}


class Given(NamedTuple):
    """What the scanner says of its crystals, for a table that does not."""

    depth_mm: float | None = None
    width_mm: float | None = None
    height_mm: float | None = None
    block_around: int | None = None
    block_along: int | None = None


def check_values(columns: Mapping[str, np.ndarray], where: str) -> None:
    count = len(columns["crystal"])
    check_count(count, where)
    for name, column in columns.items():
        if name not in IDS and not _LIMITS[name][0] <= column.min() <= column.max() <= _LIMITS[name][1]:
            low, high = _LIMITS[name]
            bad = np.flatnonzero(~((column >= low) & (column <= high)))
            held = "is empty or not a number" if np.isnan(column[bad[0]]) else f"is {column[bad[0]]:g}"
            advice = "; check the unit" if name.endswith("_mm") and np.isfinite(column[bad[0]]) else ""
            raise InputError(
                f"{where}: {_rows(columns, bad[:1])}: {name} {held}, but must be from {low:g} to {high:g}{advice}"
                + f" ({len(bad):,} rows are like it)" * (len(bad) > 1),
                "scanner",
            )
    ordered = np.sort(columns["crystal"])
    if len(repeated := ordered[1:][ordered[1:] == ordered[:-1]]):
        first, second = np.flatnonzero(columns["crystal"] == repeated[0])[:2] + 1
        more = f"; {len(repeated):,} rows repeat an id" * (len(repeated) > 1)
        raise InputError(f"{where}: rows {first} and {second} have the same id, {repeated[0]}{more}", "scanner")


def _rows(columns: Mapping[str, np.ndarray], rows: Sequence[int] | np.ndarray) -> str:
    """Rows are counted from 1, below any header."""
    plural, ids = "s" * (len(rows) > 1), " and ".join(str(columns["crystal"][row]) for row in rows)
    return f"row{plural} {' and '.join(str(row + 1) for row in rows)} (crystal{plural} {ids})"


def _unit_vectors(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.sqrt((vectors * vectors).sum(axis=0)), 1e-9)


def _across(direction: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """The part of a direction that is at right angles to a unit axis."""
    return direction - (direction * axis).sum(axis=0) * axis


def height_near_z(depth_axis: np.ndarray) -> np.ndarray:
    """Along y for a crystal that points along z."""
    along_z = np.abs(depth_axis[2]) > 0.999
    return _unit_vectors(_across(np.stack([np.zeros_like(along_z), along_z, ~along_z]).astype(np.float32), depth_axis))


@dataclass
class _Table:
    columns: dict[str, np.ndarray]
    given: Given
    where: str
    notes: list[str] = field(default_factory=list)

    def refusal(self, text: str) -> InputError:
        return InputError(f"{self.where}: {text}", "scanner")

    def vectors(self, names: Sequence[str]) -> np.ndarray | None:
        present = [name for name in names if name in self.columns]
        if present and len(present) < len(names):
            raise self.refusal(f"it has {', '.join(present)}, but needs all of {', '.join(names)} or none")
        return np.array([self.columns[name] for name in names], np.float32) if present else None

    @cached_property
    def centre_mm(self) -> np.ndarray:
        return np.array([self.columns[name] for name in CENTRE], np.float32)

    @cached_property
    def section(self) -> inference.Section | None:
        return inference.cross_section(self.centre_mm)

    @cached_property
    def typical_neighbours(self) -> tuple[float, int, int]:
        """The distance from a typical crystal to its nearest neighbour, and those two."""
        found = []
        for row in np.linspace(0, self.centre_mm.shape[1] - 1, 7).astype(int).tolist():
            squared = np.square(self.centre_mm - self.centre_mm[:, [row]]).sum(axis=0)
            squared[row] = np.inf
            found.append((float(np.sqrt(squared.min())), *sorted((row, int(squared.argmin())))))
        return sorted(found)[len(found) // 2]  # type: ignore[return-value]

    def stated_mm(self, name: str) -> float | None:
        return float(np.median(self.columns[name][::97])) if name in self.columns else getattr(self.given, name)

    def check_unit(self) -> None:
        pitch, *rows = self.typical_neighbours
        apart = f"neighbours such as {_rows(self.columns, rows)} are {pitch:.3g} mm apart"
        face = [size for name in SIZE[1:] if (size := self.stated_mm(name))]
        if pitch == 0:
            raise self.refusal(f"{_rows(self.columns, rows)} lie at the same place, as do most; fill in the positions")
        if not face and not _FINEST_PITCH_MM < pitch < _COARSEST_PITCH_MM:
            raise self.refusal(
                f"{apart}: check the unit of length, and name it as in x_cm. If that pitch is right, give "
                "crystal_width_mm and crystal_height_mm"
            )
        narrowest = min(*face, self.stated_mm("depth_mm") or np.inf) if face else 0
        if face and (pitch < 0.5 * narrowest or (pitch > 9 * max(face) and len(self.columns["crystal"]) > 200)):
            unit = _UNIT_NAMES[min(_UNIT_NAMES, key=lambda scale: abs(np.log(scale * pitch / narrowest)))]
            raise self.refusal(
                f"{apart}, but a crystal is {narrowest:.3g} mm wide, so a unit is wrong: are the positions in {unit}? "
                "Name the columns by their unit, as in x_cm"
            )

    def _inferred_depth_axis(self, outward: np.ndarray) -> np.ndarray:
        if "block" in self.columns:
            normals = inference.block_normals(self.centre_mm, ranked(self.columns["block"]))
            if normals is not None:
                self.notes.append("the depth axes were inferred, as the normals of the blocks")
                return normals
        if self.section:
            self.notes.append("the depth axes were inferred, as the normals of the faces that the crystals form")
            return self.section.normal.take(self.section.column, axis=1)
        self.notes.append("the crystals form no faces, so their depth axes were taken to point away from the centre")
        return outward

    def add_axes(self) -> None:
        outward = self.centre_mm - self.centre_mm.mean(axis=1, keepdims=True, dtype=float).astype(np.float32)
        stated = self.vectors(DEPTH_AXIS)
        depth = _unit_vectors(self._inferred_depth_axis(outward) if stated is None else stated).astype(np.float32)
        if len(blank := np.flatnonzero(np.abs(depth).max(axis=0) < 0.5)):
            raise self.refusal(f"{_rows(self.columns, blank[:1])}: its depth axis nx,ny,nz is zero")
        facing = (depth * outward).sum(axis=0)
        if np.abs(facing).max() < 1:  # one panel, which faces the origin
            facing = (depth * self.centre_mm).sum(axis=0)
        if stated is None:
            depth *= np.where(facing < 0, np.float32(-1), np.float32(1))
        elif (facing < 0).mean() > 0.5:
            self.notes.append("the depth axes pointed toward the subject, and were reversed")
            depth *= -1
        height = self.vectors(HEIGHT_AXIS)
        height = height_near_z(depth) if height is None else _unit_vectors(_across(height, depth))
        if len(blank := np.flatnonzero(np.abs(height).max(axis=0) < 0.5)):
            raise self.refusal(f"{_rows(self.columns, blank[:1])}: its height axis hx,hy,hz is along its depth")
        self.columns |= dict(zip((*DEPTH_AXIS, *HEIGHT_AXIS), (*depth + 0, *height + 0), strict=True))

    def add_sizes(self, guessed_depth_mm: float) -> None:
        sizes = {name: self.stated_mm(name) for name in SIZE}
        if (depth := sizes["depth_mm"]) is None:
            sizes["depth_mm"] = depth = guessed_depth_mm
            self.notes.append(f"no depth is given, so {depth:g} mm was taken; set crystal_depth_mm")
        if lacking := [name for name in SIZE if sizes[name] is None]:
            face = (self.typical_neighbours[0] / 2**0.5,) * 2
            if self.section:
                face = inference.largest_face(self.section, self.centre_mm, depth)
                face = face if self.section.axis == 2 else (min(face),) * 2
            sizes |= {name: round(face[SIZE.index(name) - 1], 3) for name in lacking}
            taken = " and ".join(f"crystal_{name} as {sizes[name]:g}" for name in lacking)
            self.notes.append(f"no size is given, so the crystals were taken to fill their pitch: {taken}")
        count = len(self.columns["crystal"])
        self.columns = {name: np.full(count, size, np.float32) for name, size in sizes.items()} | self.columns

    def add_blocks(self) -> None:
        if "block" in self.columns:
            return
        around, along = self.given.block_around, self.given.block_along
        if self.section:
            block = inference.blocks_between_gaps(self.section, self.centre_mm, around, along)
            how = "from the gaps" if around is None and along is None else "from block_around and block_along"
        else:
            block = Crystals(self.columns | {"block": self.columns["crystal"]}).arrays.of_crystal
            how = "as the flat arrays of crystals"
        self.columns["block"] = block
        self.notes.append(
            f"the blocks that are read out together were inferred {how}: {block.max() + 1:,} blocks of typically "
            f"{int(np.median(np.bincount(block))):,} crystals; a column named block sets them"
        )


def crystals_from(
    columns: Mapping[str, np.ndarray], given: Given, where: str, notes: Sequence[str] = (), material: str = ""
) -> Crystals:
    """`columns` has `crystal`, `x_mm`, `y_mm` and `z_mm`, and any others of a crystal table."""
    check_values(columns, where)
    for depth_mm in (USUAL_DEPTH_MM, 15, 10):  # where none is given: the first that leaves room
        table = _Table(dict(columns), given, where)
        table.check_unit()
        table.add_axes()
        table.add_sizes(depth_mm)
        guesses = list(table.notes)
        table.add_blocks()
        crystals = Crystals(table.columns, [*notes, *table.notes], material)
        try:
            rows = first_overlap(crystals)
        except InputError as error:
            raise table.refusal(str(error)) from error
        if rows is None:
            return crystals
        if "depth_mm" in columns or given.depth_mm:
            break
    assert rows is not None
    apart = np.linalg.norm(np.diff(table.centre_mm[:, rows], axis=1))
    depth, width, height = crystals.vectors(SIZE, rows[0])
    raise table.refusal(
        f"{_rows(columns, rows)} overlap: their centres are {apart:.3g} mm apart, and they are {width:.4g} mm wide, "
        f"{height:.4g} high and {depth:.4g} deep. Check the sizes and the depth axes, and that the positions are the "
        "crystals' centres" + "".join(f"; {guess}" for guess in guesses)
    )
