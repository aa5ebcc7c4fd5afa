"""The projector and MLEM's update, as every backend offers them. Volumes are float32 (z, y, x)."""

import math
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

FOOTPRINT_SIGMAS = 3.5
STEP = np.dtype(
    [(name, np.float32) for name in ("scale", "floor", "strength")] + [(name, np.int32) for name in ("nx", "ny", "nz")]
)


class Pass(IntEnum):
    """FORWARD fills the events' values, BACK spreads them, and EM spreads the reciprocal of each expectation."""

    FORWARD = 0
    BACK = 1
    EM = 2


class Projector(Protocol):
    """The system matrix of some events, whose (10, N) rows it holds on its backend."""

    events: int

    def forward(self, image: np.ndarray) -> np.ndarray: ...
    def back(self, values: np.ndarray) -> np.ndarray: ...


class Tally(NamedTuple):
    """Of one subset's step."""

    log_expectations: float  # summed over the events, before the step
    unseen: int  # events of which nothing is expected
    expected: float  # sensitivity times image, after the step


class Estimate(Protocol):
    """An image and its sensitivity, held on one backend while MLEM works on them."""

    def projector(self, rows: np.ndarray) -> Projector: ...
    def step(self, events: Projector, scale: float, floor: float, strength: float) -> Tally: ...
    def image(self) -> np.ndarray: ...


def step_of(shape: tuple[int, ...], scale: float, floor: float, strength: float) -> np.ndarray:
    return np.array([(scale, floor, strength, *shape[::-1])], STEP)


def footprint_voxels(rows: np.ndarray, voxels: int) -> np.ndarray:
    """About how many of a grid's voxels each footprint touches."""
    return np.minimum(4 / 3 * math.pi * FOOTPRINT_SIGMAS**3 * rows[3:6].prod(axis=0, dtype=float), voxels)


def planes_in_reach(rows: np.ndarray, planes: int) -> slice:
    """Return those of a grid's z planes that any of the (10, N) rows' footprints can touch, with one to spare."""
    reach = FOOTPRINT_SIGMAS * rows[5] + 1
    low = np.fmin.reduce(rows[2] - reach, initial=planes)
    high = np.fmax.reduce(rows[2] + reach + 1, initial=low)
    return slice(*np.clip([low, high], 0, planes).astype(int).tolist())
