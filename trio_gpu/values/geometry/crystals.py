"""Any scanner, crystal by crystal: boxes with their ids, blocks and calibration."""

import hashlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from .arrays import TOLERANCE_MM, Arrays, find_arrays, frames
from .base import Envelope, Size
from .cells import MARGIN_MM
from .levels import levels, ranked
from .lookup import Field, Lookup, lookup_of

MOST_CRYSTALS = 4_000_000
CENTRE = ("x_mm", "y_mm", "z_mm")
DEPTH_AXIS, HEIGHT_AXIS = ("nx", "ny", "nz"), ("hx", "hy", "hz")
SIZE = ("depth_mm", "width_mm", "height_mm")
CALIBRATION = ("gain", "offset_ps", "efficiency")
IDS = ("crystal", "block")
COLUMNS = ("crystal", *CENTRE, *DEPTH_AXIS, *HEIGHT_AXIS, "block", *SIZE, *CALIBRATION)

_POINTS_AT_A_TIME = 32_768  # to stay in the cache
_DENSE_IDS = 8  # ids that span up to this many times their number are looked up directly


def check_count(count: int, where: str) -> None:
    if not 2 <= count <= MOST_CRYSTALS:
        raise InputError(f"{where}: it has {count:,} crystals; a scanner needs 2 to {MOST_CRYSTALS:,}", "scanner")


class Crystals:
    """A whole crystal table, as `building.crystals_from` completes it. A crystal's number is its row.

    It never changes, and two are equal if their columns are. `notes` say what was inferred, and `material` is the
    one that its file named.
    """

    is_gapless = False

    def __init__(self, columns: Mapping[str, np.ndarray], notes: Sequence[str] = (), material: str = "") -> None:
        self.columns: dict[str, np.ndarray] = {
            name: np.ascontiguousarray(columns[name], np.int64 if name in IDS else np.float32)
            for name in COLUMNS
            if name in columns
        }
        self.notes, self.material = tuple(notes), material
        self.ids = self.columns["crystal"]
        self.gain, self.offset_ps, self.efficiency = map(self.columns.get, CALIBRATION)

    @cached_property
    def digest(self) -> str:
        summed = hashlib.sha256(",".join(self.columns).encode())
        for column in self.columns.values():
            summed.update(column.data)
        return summed.hexdigest()[:16]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Crystals) and (self is other or self.digest == other.digest)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"<{self.count:,} crystals, {self.digest}>"

    def __deepcopy__(self, memo: object) -> "Crystals":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Crystals, (self.columns, self.notes, self.material)

    def vectors(self, names: Sequence[str], crystal: Any = slice(None)) -> np.ndarray:
        return np.stack([self.columns[name][crystal] for name in names])

    def frames(self, crystal: Any) -> np.ndarray:
        """(axis, xyz, n): depth, width and height."""
        return frames(self.vectors(DEPTH_AXIS, crystal), self.vectors(HEIGHT_AXIS, crystal))

    def edges(self, crystal: Any) -> np.ndarray:
        """The same, each as long as the crystal."""
        return self.frames(crystal) * self.vectors(SIZE, crystal)[:, None]

    @property
    def count(self) -> int:
        return len(self.ids)

    @cached_property
    def block_numbers(self) -> np.ndarray:
        return ranked(self.columns["block"])

    @cached_property
    def arrays(self) -> Arrays:
        centre, depth_axis, height_axis, size = map(self.vectors, (CENTRE, DEPTH_AXIS, HEIGHT_AXIS, SIZE))
        return find_arrays(centre, depth_axis, height_axis, size, self.block_numbers)

    @cached_property
    def lookup(self) -> Lookup:
        return lookup_of(self.arrays)

    def _axis_mm(self) -> tuple[float, float]:
        """The origin, unless the crystals stand around another place, as on a shifted gantry."""
        x, y = self.columns["x_mm"], self.columns["y_mm"]
        middle = float(x.mean(dtype=float)), float(y.mean(dtype=float))
        stride = 1 + self.count // 50_000 | 1
        room = [np.hypot(x[::stride] - a, y[::stride] - b).min() for a, b in ((0, 0), middle)]
        surrounded = x.min() <= 0 <= x.max() and y.min() <= 0 <= y.max()
        return middle if room[1] > room[0] + 1 or (not surrounded and room[1] > self.crystal_mm.depth) else (0, 0)

    @cached_property
    def envelope(self) -> Envelope:
        arrays, (x, y) = self.arrays, self._axis_mm()
        half_edges = arrays.axes * arrays.half_mm[:, None]
        centre = arrays.centre_mm - [[x], [y], [0]]
        radius = np.maximum(np.hypot(centre[0], centre[1]), 1e-9)
        outward = np.abs(half_edges[:, 0] * centre[0] + half_edges[:, 1] * centre[1]).sum(axis=0) / radius
        sideways = np.abs(half_edges[:, 1] * centre[0] - half_edges[:, 0] * centre[1]).sum(axis=0) / radius
        rise = np.abs(half_edges[:, 2]).sum(axis=0)
        low, high = float((centre[2] - rise).min()), float((centre[2] + rise).max())
        # The axis is no nearer to an array than to the slab of its depth, nor than the array's reach allows.
        to_slab = np.abs((arrays.axes[0] * centre).sum(axis=0)) - arrays.half_mm[0]
        inner = np.maximum(radius - outward, np.where(np.abs(arrays.axes[0, 2]) < 1e-6, to_slab, 0))
        outer = np.hypot(radius + outward, sideways)
        return Envelope((x, y, round((low + high) / 2, 3)), float(inner.min()), float(outer.max()), high - low)

    @property
    def face_distance_mm(self) -> float:
        """From the scanner's centre to the planes of the nearer crystals' fronts. In a ring it is the radius."""
        arrays = self.arrays
        fronts = arrays.plane_mm - np.array(self.envelope.centre_mm) @ arrays.axes[0] - arrays.half_mm[0]
        return float(np.quantile(np.abs(fronts), 0.1, weights=arrays.slots, method="inverted_cdf"))

    @cached_property
    def crystal_mm(self) -> Size:
        sizes = self.vectors(SIZE, slice(None, None, 1 + self.count // 1000))
        return Size(*(round(float(size), 4) for size in np.median(sizes, axis=1)))

    @cached_property
    def _typical_block(self) -> np.ndarray:
        """(axis, n): its crystals' centres, along the depth, width and height of one of them."""
        members = np.bincount(self.block_numbers)
        crystals = np.flatnonzero(self.block_numbers == np.argsort(members, kind="stable")[len(members) // 2])
        return self.frames(crystals[[len(crystals) // 2]])[..., 0] @ self.vectors(CENTRE, crystals)

    @property
    def block_mm(self) -> Size:
        return Size(*(round(float(size), 2) for size in np.ptp(self._typical_block, axis=1) + self.crystal_mm))

    @property
    def block_crystals(self) -> tuple[int, int]:
        """Of a typical block: how many lie around, and how many along."""
        across, along = self._typical_block[1:]
        _, width, height = self.crystal_mm
        return int(levels(across, width / 3).max()) + 1, int(levels(along, height / 3).max()) + 1

    @cached_property
    def rings(self) -> int:
        """The crystals' different places along z."""
        return int(levels(self.columns["z_mm"], TOLERANCE_MM).max()) + 1

    @cached_property
    def _volumes_summed(self) -> np.ndarray:
        return np.cumsum(self.vectors(SIZE).prod(axis=0), dtype=float)

    @property
    def volume_mm3(self) -> float:
        return float(self._volumes_summed[-1])

    def centres(self, crystal: np.ndarray) -> np.ndarray:
        return np.stack([self.columns[name].take(crystal) for name in CENTRE])

    def blocks(self, crystal: np.ndarray) -> np.ndarray:
        return self.block_numbers.take(crystal)

    def crystal_at(self, points: np.ndarray, reach_mm: float = 0) -> np.ndarray:
        """The reach ends at about a millimetre."""
        crystal, reach = np.empty(points.shape[1], np.int32), min(reach_mm, MARGIN_MM)
        with np.errstate(all="ignore"):
            for start in range(0, len(crystal), _POINTS_AT_A_TIME):
                part = slice(start, start + _POINTS_AT_A_TIME)
                sites = self.lookup.sites(points[:, part].astype(np.float32), reach)
                crystal[part] = np.where(self.lookup.beyond_mm(sites) <= reach, sites.crystal, -1)
        return crystal

    @cached_property
    def array_of_cell(self) -> np.ndarray:
        """The array whose crystals' centres lie in each cell; else one that reaches into it; else the first."""
        cells = self.lookup.cells
        array = cells.entries.take(cells.first[:-1], mode="clip")
        array[cells.cell_at(self.vectors(CENTRE))] = self.arrays.of_crystal
        return array

    def edges_at(self, points: np.ndarray) -> np.ndarray:
        array = self.array_of_cell.take(self.lookup.cells.cell_at(points))
        axes = self.lookup.field(Field.AXES, array, 9).reshape(3, 3, -1)
        return 2 * axes * self.lookup.field(Field.CRYSTAL_HALF, array)[:, None]

    def depth_from_middle(self, points: np.ndarray) -> np.ndarray:
        """From the mid-plane of the crystal at each point."""
        array = self.array_of_cell.take(self.lookup.cells.cell_at(points))
        return self.lookup.in_frame(array, points)[0] - self.lookup.field(Field.MIDDLE, array, 1)[0]

    def random_points(self, rng: np.random.Generator, n: int) -> np.ndarray:
        crystal = self._volumes_summed.searchsorted(rng.random(n) * self.volume_mm3)
        shares = rng.random((3, 1, n), np.float32) - 0.5
        return self.centres(crystal) + (shares * self.edges(crystal)).sum(axis=0)

    @cached_property
    def _by_id(self) -> tuple[int, np.ndarray, np.ndarray | None]:
        """The least id, the crystals in the order of their ids, and those ids unless they are dense."""
        least, span = int(self.ids.min()), int(self.ids.max()) - int(self.ids.min())
        if span > _DENSE_IDS * self.count + 2**20:
            order = np.argsort(self.ids)
            return least, order.astype(np.int32), self.ids[order]
        crystals = np.full(span + 2, -1, np.int32)
        crystals[self.ids - least] = np.arange(self.count)
        return least, crystals, None

    def ids_of(self, crystal: np.ndarray) -> np.ndarray:
        """In the narrowest of int32 and int64 that holds them all."""
        return self._narrow_ids.take(crystal)

    @cached_property
    def _narrow_ids(self) -> np.ndarray:
        return self.ids.astype(np.int32) if np.array_equal(self.ids, self.ids.astype(np.int32)) else self.ids

    @cached_property
    def _ids_count_up(self) -> bool:
        return bool((np.diff(self.ids) == 1).all())

    def with_ids(self, ids: np.ndarray) -> np.ndarray:
        """The crystals that have these ids, and -1 for one that the table lacks."""
        least, crystals, known = self._by_id
        if self._ids_count_up and len(ids) and ids.min() >= least and ids.max() < least + self.count:
            return (ids - np.int64(least) if least else ids).astype(np.int32, copy=False)
        ids = ids.astype(np.int64, copy=False)
        if known is None:
            return crystals.take(np.minimum((ids - least).view(np.uint64), len(crystals) - 1).view(np.int64))
        place = known.searchsorted(ids)
        return np.where(known.take(place, mode="clip") == ids, crystals.take(place, mode="clip"), -1)

    def as_table(self) -> dict[str, np.ndarray]:
        return self.columns
