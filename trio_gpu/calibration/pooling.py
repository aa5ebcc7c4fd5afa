"""Empirical Bayes: values are drawn toward zero by as much as their spread is noise."""

from typing import NamedTuple

import numpy as np

_SIGMAS = 4  # by which a spread must exceed the noise, for any of it to be kept


class PerCrystal(NamedTuple):
    value: np.ndarray
    error: np.ndarray
    spread: float  # of the true values within a block; 0 if none shows


def true_variance(found: np.ndarray, information: np.ndarray, allowed: float = 0) -> float:
    """Of values that were each measured with the variance 1 / information. Up to `allowed`, it is the method's own."""
    found, information = found[information > 0], information[information > 0]
    if len(found) < 3:
        return 0.0
    weight = np.minimum(information, np.median(information))
    excess = float(np.average(found**2 - 1 / information, weights=weight)) - allowed**2
    error = float(np.sqrt(2 * ((weight / information) ** 2).sum()) / weight.sum())
    return excess if excess > _SIGMAS * error else 0.0


def shrunk(found: np.ndarray, information: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray]:
    """The posterior's means and variances."""
    left = variance / (1 + variance * information)
    return found * information * left, left
