"""Sorting numbers that are nearly equal into levels, fast enough for millions of crystals."""

import numpy as np

from ..rows import spread

_STEPS = 4  # of rounding, within the tolerance


def ranked(keys: np.ndarray) -> np.ndarray:
    """Integers, numbered from 0 in rising order."""
    return np.unique(keys).searchsorted(keys)


def levels(values: np.ndarray, tolerance: float, group: np.ndarray | None = None) -> np.ndarray:
    """A number for each run of a group's values that lie within the tolerance of the next.

    The numbers start at 0, and rise with the group and then with the value.
    """
    keys = np.rint((values - values.min()) * (_STEPS / tolerance)).astype(np.int64)
    if group is not None:
        keys += group * (int(keys.max()) + 2 * _STEPS)
    ordered = np.sort(keys)
    begins = ordered[1:][np.diff(ordered) > _STEPS]
    return begins.searchsorted(keys, "right")


def one_of_each(level: np.ndarray) -> np.ndarray:
    """For each level, the first row that has it."""
    rows = np.empty(level.max() + 1, np.intp)
    rows[level[::-1]] = np.arange(len(level))[::-1]
    return rows


def means(values: np.ndarray, level: np.ndarray) -> np.ndarray:
    return np.bincount(level, values) / np.bincount(level)


def ranges(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """0 to count - 1 for each count in turn, as: which count, and the number."""
    return spread(np.zeros_like(counts), counts)
