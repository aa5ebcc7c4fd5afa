"""MLEM takes an event's survival as the same all over its Gaussian. For a pair it is; for a triple only partly.

So each triple's Gaussian is multiplied by a power of the survival, which moves it toward the body's surface.
That is about a millimetre, but the sensitivity is so steep that it changes an image's total by several percent.
"""

import numpy as np

from .. import backends
from ..values.grid import Grid
from .lattice import sampled, smoothed, voxel_of
from .listmode import Gaussians
from .mlem import footprints
from .replica import Recorded

_SIGMA_MM, _MOST_SHIFT_MM, _MOST_EVENTS = 9.0, 10.0, 60_000


class Lean:
    def __init__(self, log_survival: np.ndarray, grid: Grid) -> None:
        self._depth, self._grid, self.power = log_survival.max() - log_survival, grid, 0.0
        self._slope = np.gradient(smoothed(log_survival, grid, _SIGMA_MM), grid.voxel_mm)[::-1]

    def _shift_mm(self, events: Gaussians) -> np.ndarray:
        """For the power 1."""
        slope = np.column_stack([sampled(along, self._grid, events.position_mm) for along in self._slope])
        covariance = events.terms_mm2[:, [0, 1, 2, 1, 3, 4, 2, 4, 5]].reshape(-1, 3, 3)
        return np.clip(np.einsum("nij,nj->ni", covariance, slope), -_MOST_SHIFT_MM, _MOST_SHIFT_MM)

    def moved(self, events: Gaussians) -> Gaussians:
        if not self.power:
            return events
        return Gaussians(events.position_mm + self.power * self._shift_mm(events), events.terms_mm2)

    def fit(self, simulated: Recorded, activity: np.ndarray, backend: str, threads: int | None) -> None:
        """Finds the power by which clean triples, simulated from `activity`, are put as deep as they came from."""
        grid = self._grid
        rows = np.flatnonzero(simulated.clean & grid.holds(simulated.true_mm))[:_MOST_EVENTS]
        events = Gaussians(simulated.position_mm, simulated.terms_mm2)[rows]
        true_depth = self._depth.ravel()[voxel_of(simulated.true_mm[rows], grid)]

        def excess_depth(on: backends.Backend, position_mm: np.ndarray) -> np.ndarray:
            projector = on.estimate(activity, activity, threads).projector(
                footprints(position_mm, events.terms_mm2, grid)
            )
            weighted, plain = projector.forward(activity * self._depth), projector.forward(activity)
            return np.where(plain > 0, weighted / np.maximum(plain, 1e-30) - true_depth, 0)

        places = events.position_mm, events.position_mm + self._shift_mm(events)
        unmoved, moved = backends.run(backend, lambda on: [excess_depth(on, each) for each in places])
        effect, error = unmoved.mean() - moved.mean(), unmoved.std() / np.sqrt(len(rows))
        self.power = float(np.clip(unmoved.mean() / effect, 0, 1)) if effect > 3 * error else 0
