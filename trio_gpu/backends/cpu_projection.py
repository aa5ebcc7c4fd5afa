"""The projector and MLEM's update on the host, for either CPU backend's kernels."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .projection import Pass, Projector, Tally, step_of

Project = Callable[[Pass, np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # pass, rows, image, values
Update = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # image, sensitivity, back, step


class HostProjector:
    def __init__(self, project: Project, rows: np.ndarray, shape: tuple[int, ...]) -> None:
        self._project, self._rows, self._shape = project, np.require(rows, np.float32, ("C", "A")), shape
        self.events = rows.shape[1]

    def run(self, what: Pass, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The events' values, and the back projection."""
        values = np.empty(self.events, np.float32)
        return values, self._project(what, self._rows, image, values)

    def forward(self, image: np.ndarray) -> np.ndarray:
        return self.run(Pass.FORWARD, image)[0]

    def back(self, values: np.ndarray) -> np.ndarray:
        return self._project(Pass.BACK, self._rows, np.zeros(self._shape, np.float32), values.astype(np.float32))


@dataclass
class HostEstimate:
    project: Project
    update: Update
    current: np.ndarray
    sensitivity: np.ndarray

    def projector(self, rows: np.ndarray) -> HostProjector:
        return HostProjector(self.project, rows, self.current.shape)

    def step(self, events: Projector, scale: float, floor: float, strength: float) -> Tally:
        assert isinstance(events, HostProjector)
        expectations, back = events.run(Pass.EM, self.current)
        self.current = self.update(self.current, self.sensitivity, back, step_of(back.shape, scale, floor, strength))
        seen = expectations[expectations > 1e-30]
        expected = float((self.sensitivity * self.current).sum(dtype=float))
        return Tally(float(np.log(seen, dtype=float).sum()), events.events - len(seen), expected)

    def image(self) -> np.ndarray:
        return self.current
