"""Caps on what an input from the network may unpack to."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ...values.errors import TooLargeError

LEAST_EVENT_BYTES = 60  # fifteen float32


@dataclass(frozen=True)
class Limits:
    """`charge` hears of the bytes that are about to be taken, and may refuse them."""

    most_bytes: float = math.inf
    most_rows: float = math.inf
    charge: Callable[[int], None] = lambda _: None

    @property
    def apply(self) -> bool:
        return math.isfinite(self.most_bytes)

    def check(self, size: int = 0, rows: int = 0) -> None:
        for unit, used, most in (("bytes", size, self.most_bytes), ("rows", rows, self.most_rows)):
            if used > most:
                raise TooLargeError(f"it unpacks to over {most:,.0f} {unit}; split the batch", "body")
        self.charge(max(size, LEAST_EVENT_BYTES * rows))


@dataclass
class Meter:
    """What one pass over an input has taken so far."""

    limits: Limits
    size: int = 0
    rows: int = 0

    def spend(self, size: int = 0, rows: int = 0) -> None:
        self.size += max(size, 0)
        self.rows += max(rows, 0)
        self.limits.check(self.size, self.rows)
