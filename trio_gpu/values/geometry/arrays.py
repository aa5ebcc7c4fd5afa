"""A table's crystals, sorted into flat arrays: equal crystals in one plane, in rows and columns.

A side of a polygon is one array, whatever its gaps. In the worst case each crystal is an array of its own.
"""

from typing import NamedTuple

import numpy as np

from .levels import levels, means, one_of_each, ranked

TOLERANCE_MM = 0.1  # as tables are rounded
_AXIS_TOLERANCE = 1e-4
_LEAST_FILL = 0.2  # of an array's area; what is sparser is split


class Lines(NamedTuple):
    """The columns, or the rows, of all the arrays. Those of one array follow each other, in rising order."""

    of_crystal: np.ndarray
    array: np.ndarray
    place_mm: np.ndarray  # along the array's axis, from the scanner's origin
    first: np.ndarray  # for each array
    number: np.ndarray

    @property
    def span_mm(self) -> tuple[np.ndarray, np.ndarray]:
        """The places of each array's first and last line."""
        return self.place_mm[self.first], self.place_mm[self.first + self.number - 1]

    @property
    def least_pitch_mm(self) -> np.ndarray:
        """For each array; infinite if it has one line."""
        pitch = np.diff(self.place_mm, append=np.inf)
        pitch[self.first + self.number - 1] = np.inf
        return np.minimum.reduceat(pitch, self.first)


class Arrays(NamedTuple):
    """Axes and sizes are in the order depth, width, height."""

    of_crystal: np.ndarray
    axes: np.ndarray  # (axis, xyz, array)
    crystal_mm: np.ndarray  # (axis, array)
    plane_mm: np.ndarray  # of its crystals' centres, along the depth axis
    columns: Lines
    rows: Lines

    @property
    def middle_mm(self) -> np.ndarray:
        """(axis, array): its centre, along its own axes."""
        return np.array([self.plane_mm, np.mean(self.columns.span_mm, axis=0), np.mean(self.rows.span_mm, axis=0)])

    @property
    def half_mm(self) -> np.ndarray:
        """(axis, array): half its size."""
        spans = [0 * self.plane_mm, *(np.ptp(lines.span_mm, axis=0) for lines in (self.columns, self.rows))]
        return (self.crystal_mm + spans) / 2

    @property
    def centre_mm(self) -> np.ndarray:
        """(xyz, array)"""
        return np.einsum("an,axn->xn", self.middle_mm, self.axes)

    @property
    def slots(self) -> np.ndarray:
        """How many crystals each has room for."""
        return self.columns.number * self.rows.number

    @property
    def slot_of_crystal(self) -> np.ndarray:
        """The slots of all arrays are numbered together, row after row."""
        first = np.cumsum(self.slots) - self.slots - self.rows.first * self.columns.number - self.columns.first
        array = self.of_crystal
        return first[array] + self.rows.of_crystal * self.columns.number[array] + self.columns.of_crystal


def frames(depth_axis: np.ndarray, height_axis: np.ndarray) -> np.ndarray:
    """(axis, xyz, n): depth, width and height."""
    return np.stack([depth_axis, np.cross(height_axis, depth_axis, axis=0), height_axis])


def _along(axis: np.ndarray, group: np.ndarray, centre_mm: np.ndarray) -> np.ndarray:
    """Each centre's place along its group's axis."""
    x, y, z = (component.take(group) * place for component, place in zip(axis, centre_mm, strict=True))
    return x + y + z


def _lines(place_mm: np.ndarray, array: np.ndarray) -> tuple[Lines, np.ndarray]:
    """Also says which crystals are off their line."""
    line = levels(place_mm, TOLERANCE_MM, array)
    owner, middle = array[one_of_each(line)], means(place_mm, line)
    count = np.bincount(owner)
    return Lines(line, owner, middle, np.cumsum(count) - count, count), np.abs(place_mm - middle[line]) > TOLERANCE_MM


def _as_arrays(
    array: np.ndarray, centre_mm: np.ndarray, depth_axis: np.ndarray, height_axis: np.ndarray, size_mm: np.ndarray
) -> tuple[Arrays, np.ndarray]:
    """Also says which of these groups are no proper arrays."""
    first, members = one_of_each(array), np.bincount(array)
    axes, size = frames(depth_axis[:, first], height_axis[:, first]).astype(float), size_mm[:, first].astype(float)
    depth, across, along = (_along(axis, array, centre_mm) for axis in axes)
    (columns, off_column), (rows, off_row) = _lines(across, array), _lines(along, array)
    found = Arrays(array, axes, size, means(depth, array), columns, rows)

    astray = off_column | off_row | (np.abs(depth - found.plane_mm[array]) > TOLERANCE_MM)
    improper = np.bincount(array, astray) > 0
    improper |= (columns.least_pitch_mm < size[1] - TOLERANCE_MM) | (rows.least_pitch_mm < size[2] - TOLERANCE_MM)
    improper |= members * size[1] * size[2] < _LEAST_FILL * 4 * found.half_mm[1] * found.half_mm[2]
    improper |= members < _LEAST_FILL * found.slots
    if not improper.any():
        slot = found.slot_of_crystal
        improper[array[np.bincount(slot)[slot] > 1]] = True
    return found, improper


def find_arrays(
    centre_mm: np.ndarray, depth_axis: np.ndarray, height_axis: np.ndarray, size_mm: np.ndarray, block: np.ndarray
) -> Arrays:
    """A group that is no proper array is split by block, then by column, and at last by crystal."""
    kind = np.zeros(len(block), np.int64)
    for column in (*depth_axis, *height_axis, *size_mm):
        if np.ptp(column) > _AXIS_TOLERANCE:
            kind = levels(column, _AXIS_TOLERANCE, kind)
    array = levels(_along(depth_axis[:, one_of_each(kind)], kind, centre_mm), TOLERANCE_MM, kind)
    found, improper = _as_arrays(array, centre_mm, depth_axis, height_axis, size_mm)
    for split_by in (block, found.columns.of_crystal, np.arange(len(block))):
        if not improper.any():
            break
        array = ranked(array * len(block) + split_by * improper[array])
        found, improper = _as_arrays(array, centre_mm, depth_axis, height_axis, size_mm)
    return found
