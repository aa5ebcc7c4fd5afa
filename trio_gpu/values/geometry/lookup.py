"""From a point to its crystal: by its cell to a flat array, and within that to a row and a column.

The tables are float32, as kernels/crystals.h reads them. They hold whole numbers too, all below 2^24.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .arrays import Arrays, Lines
from .cells import Cells, find_cells
from .levels import ranges

_MARKS_PER_CRYSTAL = 1.25  # along a ruler; so no stretch of it is nearest to more than two lines


class Field(IntEnum):
    """Of an array's record. Those of three numbers are in the order depth, width, height."""

    AXES = 0  # three unit vectors
    MIDDLE = 9  # its centre, along those axes
    HALF = 12  # its size
    CRYSTAL_HALF = 15
    GAP = 18  # the narrowest between its crystals
    WIDTH_RULER = 21  # where it starts, and its marks per mm
    FIRST_SLOT = 23
    HEIGHT_RULER = 24
    COLUMNS = 26
    SIZE = 28


class Sites(NamedTuple):
    """For each point, the nearest crystal of an array. `offset_mm` is from its centre, along its axes."""

    array: np.ndarray
    crystal: np.ndarray  # -1 where the point is in no array, or that place in it is empty
    offset_mm: np.ndarray  # (3, n)


class Lookup(NamedTuple):
    cells: Cells
    records: np.ndarray  # (array, Field.SIZE)
    rulers: np.ndarray  # (mark, 3): a line's number in its array, its place, and the place of the next line
    slots: np.ndarray  # crystals, or -1

    def field(self, field: Field, array: np.ndarray, count: int = 3) -> np.ndarray:
        """(count, n)"""
        return np.stack([self.records[:, field + k].take(array) for k in range(count)])

    def in_frame(self, array: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Along the arrays' own axes."""
        axes = self.field(Field.AXES, array, 9).reshape(3, 3, -1)
        return axes[:, 0] * vectors[0] + axes[:, 1] * vectors[1] + axes[:, 2] * vectors[2]

    def nearest_in(self, array: np.ndarray, local_mm: np.ndarray) -> Sites:
        """Of points that are given from their arrays' centres."""
        half = self.field(Field.HALF, array)[1:]
        across, up = self.field(Field.WIDTH_RULER, array), self.field(Field.HEIGHT_RULER, array)
        ruler_start, marks_per_mm, (first_slot, columns) = np.stack([across, up], axis=1)
        marks = (np.clip(local_mm[1:], -half, half) + half) * marks_per_mm
        mark = ruler_start.astype(np.intp) + marks.astype(np.intp)
        line, place, next_place = (column.take(mark) for column in self.rulers.T)
        further = (2 * local_mm[1:] > place + next_place) & (next_place > place)
        column, row = line + further
        crystal = self.slots.take((first_slot + row * columns + column).astype(np.intp))
        offset = np.concatenate([local_mm[:1], local_mm[1:] - np.where(further, next_place, place)])
        return Sites(array, crystal, offset)

    def beyond_mm(self, sites: Sites) -> np.ndarray:
        """How far outside its crystal each point is; negative within it."""
        beyond = (np.abs(sites.offset_mm) - self.field(Field.CRYSTAL_HALF, sites.array)).max(axis=0)
        return np.where(sites.crystal >= 0, beyond, np.float32(np.inf))

    def sites(self, points: np.ndarray, reach_mm: float = 0) -> Sites:
        """Among the arrays that each point lies within `reach_mm` of, the one with the nearest crystal."""
        n, cell = points.shape[1], self.cells.cell_at(points)
        found = Sites(np.zeros(n, np.intp), np.full(n, -1, np.int32), np.zeros((3, n), np.float32))
        nearest = np.full(n, np.inf, np.float32)
        point, entry, end = np.arange(n), self.cells.first.take(cell), self.cells.first.take(cell + 1)
        while len(left := np.flatnonzero((entry < end) & (nearest.take(point) > 0))):
            point, entry, end = point.take(left), entry.take(left), end.take(left)
            array = self.cells.entries.take(entry)
            local = self.in_frame(array, points.take(point, axis=1)) - self.field(Field.MIDDLE, array)
            within = np.flatnonzero((np.abs(local) < self.field(Field.HALF, array) + reach_mm).all(axis=0))
            tried, mine = self.nearest_in(array.take(within), local.take(within, axis=1)), point.take(within)
            beyond = self.beyond_mm(tried)
            better = np.flatnonzero(beyond < nearest.take(mine))
            for best, column in zip((*found, nearest), (*tried, beyond), strict=True):
                best[..., mine.take(better)] = column.take(better, axis=-1)
            entry = entry + 1
        return found


def _rulers(lines: Lines, middle_mm: np.ndarray, half_mm: np.ndarray, marks_per_mm: np.ndarray) -> np.ndarray:
    """Each array's, end to end. A mark names the line that is nearest where its stretch begins."""
    array, mark = ranges(_marks(half_mm, marks_per_mm))
    place = lines.place_mm - middle_mm[lines.array]
    apart = 2 * half_mm.max() + 1  # so that all arrays can be searched as one
    is_last = np.append(np.diff(lines.array) > 0, True)
    next_place = np.where(is_last, place, np.roll(place, -1))
    ends = np.where(is_last, apart / 2, (place + next_place) / 2) + apart * lines.array
    begins = np.minimum(mark / marks_per_mm[array], 2 * half_mm[array]) - half_mm[array]
    line = ends.searchsorted(begins + apart * array)
    return np.column_stack([line - lines.first[array], place[line], next_place[line]])


def _marks(half_mm: np.ndarray, marks_per_mm: np.ndarray) -> np.ndarray:
    return (2 * half_mm * marks_per_mm).astype(np.int64) + 2


def _gaps_mm(arrays: Arrays) -> np.ndarray:
    """(3, array). An array of one column is taken to have the gap of its rows, and the other way round."""
    gaps = np.array([arrays.columns.least_pitch_mm, arrays.rows.least_pitch_mm]) - arrays.crystal_mm[1:]
    gaps = np.where(np.isinf(gaps), gaps[::-1], gaps)
    return np.vstack([0 * gaps[0].clip(0, 1), np.where(np.isinf(gaps), 0, gaps.clip(0))])


def lookup_of(arrays: Arrays) -> Lookup:
    middle, half, marks_per_mm = arrays.middle_mm, arrays.half_mm, _MARKS_PER_CRYSTAL / arrays.crystal_mm[1:]
    marks = _marks(half[1:], marks_per_mm)
    if max(marks.sum(), arrays.slots.sum()) >= 2**24:
        raise InputError("the crystals are too many or too irregular to be looked up", "scanner")
    rulers = [
        _rulers(lines, middle[axis], half[axis], marks_per_mm[axis - 1])
        for axis, lines in ((1, arrays.columns), (2, arrays.rows))
    ]
    records = np.zeros((len(arrays.slots), Field.SIZE), np.float32)
    fields = [*arrays.axes, middle, half, arrays.crystal_mm / 2, _gaps_mm(arrays)]
    ruler_start = np.cumsum(marks).reshape(2, -1) - marks
    fields += [ruler_start[0], marks_per_mm[0], np.cumsum(arrays.slots) - arrays.slots]
    fields += [ruler_start[1], marks_per_mm[1], arrays.columns.number]
    records[:, : Field.COLUMNS + 1] = np.vstack(fields).T
    slots = np.full(arrays.slots.sum(), -1, np.int32)
    slots[arrays.slot_of_crystal] = np.arange(len(arrays.of_crystal))
    return Lookup(find_cells(arrays), records, np.concatenate(rulers).astype(np.float32), slots)
