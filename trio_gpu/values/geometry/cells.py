"""A lattice of cells over the scanner, each with the flat arrays that reach into it."""

from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .arrays import Arrays
from .levels import ranges

MARGIN_MM = 1.0  # an array is listed in the cells this near it too, for hits that lie just outside their crystal
_MOST_CELLS, _MOST_ENTRIES, _MOST_IN_A_CELL = 1_000_000, 12_000_000, 1000
_CLEARANCE_CELLS = 16
_ARRAYS_AT_A_TIME = 20_000


class Cells(NamedTuple):
    low_mm: np.ndarray  # (3,): the lattice's corner
    size_mm: np.ndarray  # (3,): of one cell
    shape: np.ndarray  # (3,)
    first: np.ndarray  # each cell's first entry, and one more for the end
    entries: np.ndarray  # arrays

    def cell_at(self, points: np.ndarray) -> np.ndarray:
        """The nearest cell."""
        cell = np.zeros(points.shape[1], np.intp)
        for place, low, size, count in zip(points, self.low_mm, self.size_mm, self.shape.tolist(), strict=True):
            index = np.fmin(np.fmax((place - np.float32(low)) * np.float32(1 / size), 0), count - 1)
            cell = cell * count + index.astype(np.intp)
        return cell

    def clearance_mm(self) -> np.ndarray:
        """For each cell, a distance within which no point of it has a crystal."""
        occupied = (np.diff(self.first) > 0).reshape(self.shape)
        limit = _CLEARANCE_CELLS * self.size_mm.min()
        squared = np.where(occupied, 0, limit**2).astype(np.float32)
        for axis, size in enumerate(self.size_mm):
            before = np.moveaxis(squared, axis, 0).copy()
            after = np.moveaxis(squared, axis, 0)
            for apart in range(1, min(_CLEARANCE_CELLS + 1, len(before))):
                between = np.float32(((apart - 1) * size) ** 2)
                np.minimum(after[apart:], before[:-apart] + between, out=after[apart:])
                np.minimum(after[:-apart], before[apart:] + between, out=after[:-apart])
        return np.sqrt(squared).ravel()

    def neighbours(self) -> np.ndarray:
        """(2, n): each two arrays that share a cell."""
        left = np.repeat(self.first[1:], np.diff(self.first)) - np.arange(len(self.entries))
        arrays, pairs = self.entries.max() + 1, np.empty(0, np.int64)
        entry = np.arange(len(self.entries))
        for apart in range(1, left.max()):
            entry = entry[left[entry] > apart]
            pairs = np.union1d(pairs, self.entries[entry] * arrays + self.entries[entry + apart])
        return np.array(np.divmod(pairs, arrays))


def _too_crowded() -> InputError:
    return InputError("the crystals are too crowded or too irregular to be looked up; do they overlap?", "scanner")


def _shape(extent_mm: np.ndarray, reach_mm: np.ndarray, pitch_mm: float) -> np.ndarray:
    """Cells as fine as the crystals, but only one along an axis that the arrays run the length of."""
    divided = 2 * np.median(reach_mm, axis=1) < 0.8 * extent_mm
    counts = np.where(divided, extent_mm / pitch_mm, 1)
    coarser = max(counts.prod() / _MOST_CELLS, 1) ** (1 / max(divided.sum(), 1))
    return np.ceil(counts / coarser).astype(int)


def find_cells(arrays: Arrays) -> Cells:
    centre, half = arrays.centre_mm, arrays.half_mm + MARGIN_MM
    reach = np.einsum("an,axn->xn", half, np.abs(arrays.axes))  # along x, y and z
    low, high = (centre - reach).min(axis=1), (centre + reach).max(axis=1)
    shape = _shape(high - low, reach, float(np.median(arrays.crystal_mm.min(axis=0))))
    size = (high - low) / shape
    begin, end = (
        np.clip((corner - low[:, None]) // size[:, None], 0, shape[:, None] - 1).astype(np.int64)
        for corner in (centre - reach, centre + reach)
    )
    box = end - begin + 1
    if box.prod(axis=0).sum() > 5 * _MOST_ENTRIES:
        raise _too_crowded()
    half = half + np.einsum("x,axn->an", size / 2, np.abs(arrays.axes))  # so that only a cell's centre is tested

    keys, count = [], centre.shape[1]
    for start in range(0, count, _ARRAYS_AT_A_TIME):
        array, within = ranges(box[:, start : start + _ARRAYS_AT_A_TIME].prod(axis=0))
        array += start
        across, z = np.divmod(within, box[2, array])
        index = begin[:, array] + [*np.divmod(across, box[1, array]), z]
        offset = low[:, None] + (index + 0.5) * size[:, None] - centre[:, array]
        near = (np.abs(np.einsum("axn,xn->an", arrays.axes[..., array], offset)) <= half[:, array]).all(axis=0)
        keys.append(np.ravel_multi_index(tuple(index[:, near]), tuple(shape)) * count + array[near])
    cell, entries = np.divmod(np.sort(np.concatenate(keys)), count)
    listed = np.bincount(cell, minlength=shape.prod())
    if len(entries) > _MOST_ENTRIES or listed.max() > _MOST_IN_A_CELL:
        raise _too_crowded()
    return Cells(low, size, shape, np.concatenate([[0], np.cumsum(listed)]), entries)
