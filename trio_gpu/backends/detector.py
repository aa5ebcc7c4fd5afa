"""A scanner's crystals as the kernels are told of them, laid out as in kernels/crystals.h."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..values.geometry.crystals import Crystals
from ..values.geometry.ring import Ring

_ENVELOPE = ("inner_radius_mm", "outer_radius_mm", "half_length_mm")
_RING = ("crystals_per_ring", "rings", "block_around", "block_along")
_PARTS = ("entries", "records", "rulers", "slots", "blocks", "clearance", "array_of_cell")
DETECTOR = np.dtype(
    [("centre_mm", np.float32, 3)]
    + [(name, np.float32) for name in (*_ENVELOPE, *_RING)]
    + [(name, np.float32, 3) for name in ("half_crystal_mm", "low_mm", "cells_per_mm")]
    + [("cells", np.int32, 3)]
    + [(name, np.int32) for name in _PARTS],
    align=True,
)


@dataclass(frozen=True, eq=False)
class Detector:
    layout: np.ndarray  # the struct, as an array of one
    geometry: np.ndarray  # a table's look-up, end to end; one zero for a ring
    crystals: Ring | Crystals

    def part(self, name: str) -> np.ndarray:
        """`geometry`, from that part on."""
        return self.geometry[int(self.layout[name][0]) :]


@lru_cache(maxsize=4)
def detector_of(crystals: Ring | Crystals) -> Detector:
    layout, (centre, inner, outer, length) = np.zeros(1, DETECTOR), crystals.envelope
    layout["centre_mm"], layout[list(_ENVELOPE)] = centre, (inner, outer, length / 2)
    if isinstance(crystals, Ring):
        layout["half_crystal_mm"] = np.divide(crystals.crystal_mm, 2)
        layout[list(_RING)] = tuple(getattr(crystals, name) for name in _RING)
        return Detector(layout, np.zeros(1, np.float32), crystals)
    cells, records, rulers, slots = crystals.lookup
    sizes = crystals.arrays.crystal_mm
    if np.ptp(sizes, axis=1).max() < 1e-4 and np.abs(crystals.arrays.axes[:2, 2]).max() < 1e-6:
        layout["half_crystal_mm"] = sizes[:, 0] / 2
    entries = np.append(cells.entries, 0)  # a lane that has tried all of the last cell's still reads one
    parts = [cells.first, entries, records, rulers, slots, crystals.block_numbers]
    parts += [cells.clearance_mm(), crystals.array_of_cell]
    layout["low_mm"], layout["cells_per_mm"], layout["cells"] = cells.low_mm, 1 / cells.size_mm, cells.shape
    layout[list(_PARTS)] = tuple(np.cumsum([part.size for part in parts[:-1]]))
    return Detector(layout, np.concatenate([part.ravel() for part in parts], dtype=np.float32), crystals)
