"""The result of a reconstruction."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

NO_TIME = np.iinfo(np.int64).min


class Status(IntEnum):
    """What became of an event. From OUTSIDE_SCANNER on there is a position, but not one to trust."""

    OK = 0
    NOT_FINITE = 1
    NONPOSITIVE_ENERGY = 2
    COINCIDENT_HITS = 3
    COLLINEAR_HITS = 4
    ENERGY_LOOKS_LIKE_MEV = 5
    TIMES_TOO_COARSE = 6
    NO_SOLUTION = 7
    OUTSIDE_SCANNER = 8
    NOT_CONVERGED = 9
    SPURIOUS = 10


def count_statuses(status: np.ndarray) -> dict[str, int]:
    """The number of events of each status that occurs, by lower-case name."""
    return {code.name.lower(): count for code in Status if (count := int((status == int(code)).sum()))}


@dataclass(frozen=True, eq=False)
class Vertices:
    """One result per event, in input order.

    Where there is no vertex the numbers are NaN. `time_ps` is on the input's clock: float64 for
    floating-point times, and int64 for integer times, where the least int64 stands for NaN.
    """

    position_mm: np.ndarray  # (N, 3) float32
    time_ps: np.ndarray  # (N,)
    covariance_mm2: np.ndarray  # (N, 3, 3) float32
    chi2: np.ndarray  # (N,) float32
    status: np.ndarray  # (N,) uint8
    backend: str = ""

    def __len__(self) -> int:
        return len(self.status)

    def counts(self) -> dict[str, int]:
        """The number of events of each status that occurs, by lower-case name."""
        return count_statuses(self.status)


def arrays_of(vertices: Vertices) -> tuple[np.ndarray, ...]:
    return vertices.position_mm, vertices.time_ps, vertices.covariance_mm2, vertices.chi2, vertices.status


def result_layout(integer_times: bool) -> list[tuple[tuple[int, ...], type]]:
    """One event's shape and type in each of the five result arrays."""
    clock = np.int64 if integer_times else np.float64
    return [((3,), np.float32), ((), clock), ((3, 3), np.float32), ((), np.float32), ((), np.uint8)]


def join(parts: list[Vertices]) -> Vertices:
    position, time, covariance, chi2, status = map(np.concatenate, zip(*map(arrays_of, parts), strict=True))
    return Vertices(position, time, covariance, chi2, status, "+".join(sorted({part.backend for part in parts})))
