"""What the sorter is told and what it gives, as laid out in kernels/rules.h and kernels/sorter.h."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..values.errors import InputError
from ..values.hits import Hits

MOST_IN_WINDOW = 32
_MOST_ROWS_A_SINGLE = 4  # the Quadra at 100 MBq gives 0.3
_LIMITS = "highest_kev apart_mm slack_ps pair_kev sum_kev peak_low_kev peak_high_kev"
RULES = np.dtype(
    [(name, np.int64) for name in ("window_ps", "delay_ps", "near_ps")]
    + [(name, np.float32) for name in _LIMITS.split()]
    + [("prescale_bits", np.int32)],
    align=True,
)


class Count(IntEnum):
    PASSED = 0
    PROMPT_PHOTON = 1
    SPLIT_PHOTON = 2
    TIMES_APART = 3
    PAIR_WITH_STRAY = 4
    WRONG_SUM = 5
    IN_BURST = 6
    PAIRS = 7
    DELAYED_PAIRS = 8


class Coincidence(IntEnum):
    TRIPLE = 0
    ONE_DELAYED = 1
    TWO_DELAYED = 2
    PAIR = 3
    DELAYED_PAIR = 4


class Found(NamedTuple):
    """`rows` is (N, 4): a kind and three singles, in no fixed order. A pair's second single comes twice."""

    rows: np.ndarray
    counts: np.ndarray  # by `Count`


def sorter_columns(hits: Hits) -> list[np.ndarray]:
    reals = [
        np.require(column, np.float32, ("C", "A")) for column in (hits.x_mm, hits.y_mm, hits.z_mm, hits.energy_kev)
    ]
    return [*reals, np.require(hits.time_ps, np.int64, ("C", "A"))]


def most_rows(singles: int) -> int:
    """Return how many rows so many singles may give."""
    return _MOST_ROWS_A_SINGLE * singles + 200_000


def check_rows(rows: int, singles: int) -> None:
    if rows > most_rows(singles):
        raise InputError("the singles are too dense: each is in several candidates; narrow the window", "window_ps")


def with_room(sort: Callable[[int], tuple[np.ndarray, np.ndarray]], singles: int) -> Found:
    """Run a kernel with a guess at the rows that it will give, and again if there were more."""
    rows, counts = sort(singles // 2 + 64)
    check_rows(int(counts[-1]), singles)
    if counts[-1] > len(rows):
        rows, counts = sort(int(counts[-1]))
    return Found(rows[: int(counts[-1])], counts[:-1].astype(np.int64))
