"""Whether two backends' results for one input differ by rounding alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from . import Backend

Results = dict[str, np.ndarray]  # by quantity; each array has a row for each item


class Tolerance(NamedTuple):
    """An item differs if any of its values is off by more than `absolute` + `relative` x the reference's.

    Rounding can tip a photon into another crystal, or a fit into another minimum, so the share `tipped` of the items
    may differ. The median item must be ten times closer than the tolerance, which catches a small fault in all.
    """

    absolute: float = 0.0
    relative: float = 0.0
    tipped: float = 0.0


@dataclass(frozen=True)
class Trial:
    """A fixed input for one kernel. `run` gives an array for each name in `tolerances`."""

    kernel: str
    case: str
    run: Callable[["Backend"], Results]
    tolerances: dict[str, Tolerance]


class Agreement(NamedTuple):
    """Of one quantity of one trial."""

    kernel: str
    case: str
    quantity: str
    items: int
    differing: int
    allowed: int
    median: float  # the median item's difference, over its tolerance

    @property
    def holds(self) -> bool:
        return self.differing <= self.allowed and self.median <= 0.1

    def __str__(self) -> str:
        counts = f"{self.differing:,} of {self.items:,} differ, and {self.allowed:,} may"
        median = f"the median is {self.median:.2g} of the tolerance"
        return f"{self.kernel}, {self.case}, {self.quantity}: {counts}; {median}"


def _over_tolerance(got: np.ndarray, wanted: np.ndarray, tolerance: Tolerance) -> np.ndarray:
    """Return (items,): each item's largest difference, over its tolerance. NaN agrees only with NaN."""
    if got.shape != wanted.shape:
        return np.full(max(len(wanted), 1), np.inf)
    is_same = (got == wanted) | (np.isnan(got) & np.isnan(wanted))
    with np.errstate(all="ignore"):
        difference = np.abs(got.astype(float) - wanted) / (tolerance.absolute + tolerance.relative * np.abs(wanted))
    difference = np.where(is_same, 0, np.where(np.isnan(difference), np.inf, difference))
    return difference.reshape(len(wanted), -1).max(axis=1)


def agreements(trial: Trial, got: Results, wanted: Results) -> list[Agreement]:
    """Return how well one backend's results agree with the reference's, for each of the trial's quantities."""
    found = []
    for quantity, tolerance in trial.tolerances.items():
        difference = _over_tolerance(got[quantity], wanted[quantity], tolerance)
        expected = tolerance.tipped * len(difference)
        allowed = math.ceil(expected + 5 * math.sqrt(expected))
        median = float(np.quantile(difference, 0.5, method="lower"))
        differing = int((difference > 1).sum())
        found.append(Agreement(trial.kernel, trial.case, quantity, len(difference), differing, allowed, median))
    return found
