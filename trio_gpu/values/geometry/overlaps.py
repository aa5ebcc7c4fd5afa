"""Finding two crystals that take up the same space."""

import itertools

import numpy as np

from .arrays import TOLERANCE_MM
from .crystals import CENTRE, SIZE, Crystals
from .levels import ranges
from .lookup import Field

_SHARE = 0.04  # of a crystal's width, by which it may reach into another: tables are rounded
_PROBES = np.array([(0, 0, 0), *itertools.product((-1, 1), repeat=3)], np.float32)  # the centre and the corners
_AT_A_TIME = 20_000


def _allowed_mm(size_mm: np.ndarray) -> np.ndarray:
    return np.maximum(_SHARE * size_mm.min(axis=0), TOLERANCE_MM)


def _overlapping_arrays(crystals: Crystals) -> np.ndarray:
    """(2, n): those whose boxes none of their own axes parts."""
    arrays, pairs = crystals.arrays, crystals.lookup.cells.neighbours()
    centre, half_edges = arrays.centre_mm, arrays.axes * arrays.half_mm[:, None]
    for _ in range(2):
        for axis in range(3):
            one, other = pairs
            direction = arrays.axes[axis][:, one]
            apart = np.abs((direction * (centre[:, other] - centre[:, one])).sum(axis=0))
            reach = np.abs((direction * half_edges[..., other]).sum(axis=1)).sum(axis=0) + arrays.half_mm[axis, one]
            pairs = pairs[:, reach - apart > _allowed_mm(arrays.crystal_mm[:, one])]
        pairs = pairs[::-1]
    return pairs


def _intruder(crystals: Crystals, crystal: np.ndarray, array: np.ndarray) -> tuple[int, int] | None:
    """One of these crystals that reaches into a crystal of its array here, and that one."""
    lookup, size = crystals.lookup, crystals.vectors(SIZE, crystal)
    shrunk = crystals.frames(crystal) * np.maximum(size / 2 - _allowed_mm(size), 0)[:, None]
    for probe in _PROBES:
        points = crystals.vectors(CENTRE, crystal) + np.einsum("a,axn->xn", probe, shrunk)
        sites = lookup.nearest_in(array, lookup.in_frame(array, points) - lookup.field(Field.MIDDLE, array))
        if len(inside := np.flatnonzero(lookup.beyond_mm(sites) < 0)):
            return int(crystal[inside[0]]), int(sites.crystal[inside[0]])
    return None


def first_overlap(crystals: Crystals) -> tuple[int, int] | None:
    """Within one flat array there is none, since its lines are at least a crystal apart."""
    pairs = _overlapping_arrays(crystals)
    if not pairs.size:
        return None
    one, other = np.concatenate([pairs, pairs[::-1]], axis=1)
    members = np.bincount(crystals.arrays.of_crystal)
    by_array, first = np.argsort(crystals.arrays.of_crystal, kind="stable"), np.cumsum(members) - members
    cuts = np.flatnonzero(np.diff(np.cumsum(members[one]) // _AT_A_TIME)) + 1
    for mine, theirs in zip(np.split(one, cuts), np.split(other, cuts), strict=True):
        pair, within = ranges(members[mine])
        if found := _intruder(crystals, by_array[first[mine][pair] + within], theirs[pair]):
            return min(found), max(found)
    return None
