"""The cut on the fit's probability."""

import math
import numbers
from functools import lru_cache

from ..values.errors import InputError


def fit_probability(chi2: float) -> float:
    """The chance of a larger chi2, with three degrees of freedom."""
    return math.erfc(math.sqrt(chi2 / 2)) + math.sqrt(2 * chi2 / math.pi) * math.exp(-chi2 / 2)


@lru_cache(maxsize=16)
def _invert(probability: float) -> float:
    low, high = 0.0, 2000.0
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if fit_probability(middle) > probability else (low, middle)
    return low


def chi2_limit(min_probability: float | None) -> float:
    """The chi2 above which a triple is spurious; infinite when the cut is off."""
    if min_probability is None:
        return math.inf
    if not isinstance(min_probability, numbers.Real) or not 0 <= min_probability < 1:
        raise InputError(f"min_probability must be at least 0 and below 1, not {min_probability!r}", "min_probability")
    return _invert(float(min_probability)) if min_probability else math.inf
