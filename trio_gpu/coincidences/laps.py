"""A clock that goes back to its start: a counter that wraps, or frames that each begin anew. Each round is a lap."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..values.vertices import NO_TIME

_NEAR_START = 0.1  # of the clock's range: a step of over that, to within that of its start, begins a lap
_FEWEST_IN_LAP = 50
_COMPARED_ROWS = 200_000


class Laps(NamedTuple):
    low_ps: int
    period_ps: int
    number: int
    bits: int | None  # of a counter of picoseconds, if the period is one's

    def described(self) -> str:
        if self.bits:
            return f"its clock is a counter of {self.bits} bits that wraps, and was unwrapped over {self.number:,} laps"
        return (
            f"its clock goes back to its start {self.number - 1:,} times, after up to {self.period_ps / 1e12:.4g} s. "
            "That was read as a counter that wraps or frames that restart, one after another. If the parts ran at the "
            "same time, as a simulation's threads do, pass --ids shared"
        )


@dataclass
class Unwrapper:
    """Of one file's stamps, in the order in which they were written."""

    laps: Laps
    lap: int = 0
    _last_ps: int | None = None
    other_falls: int = 0

    def lap_of(self, time_ps: np.ndarray) -> np.ndarray:
        """A single that was written a little late, just after a wrap, goes back to the lap before."""
        if not len(time_ps):
            return time_ps
        near_ps, since_start = _NEAR_START * self.laps.period_ps, time_ps - self.laps.low_ps
        step = np.diff(time_ps, prepend=time_ps[0] if self._last_ps is None else self._last_ps)
        falls, restarts = step < -near_ps, (step < -near_ps) & (since_start < near_ps)
        goes_back = (step > near_ps) & (since_start - step < near_ps)
        lap = self.lap + np.cumsum(restarts.astype(np.int64) - goes_back)
        self.lap, self._last_ps = int(lap[-1]), int(time_ps[-1])
        self.other_falls += int((falls & ~restarts).sum())
        return lap

    def __call__(self, time_ps: np.ndarray) -> np.ndarray:
        known, unwrapped = time_ps != NO_TIME, time_ps.copy()
        unwrapped[known] += self.laps.period_ps * self.lap_of(time_ps[known])
        return unwrapped


def _coincidences(time_ps: np.ndarray, lap: np.ndarray, window_ps: float) -> int:
    order = np.argsort(time_ps)
    return int(((np.diff(time_ps[order]) < window_ps) & (np.diff(lap[order]) != 0)).sum())


def _are_simultaneous(time_ps: np.ndarray, lap: np.ndarray, window_ps: float) -> bool:
    """Whether singles of different laps coincide, as those of boards do that were written one after another."""
    delays_ps = np.random.default_rng(0).integers(0, int(1000 * window_ps) + 1, np.ptp(lap) + 1)[lap - lap.min()]
    prompt, chance = (_coincidences(each, lap, window_ps) for each in (time_ps, time_ps + delays_ps))
    return prompt > 1.02 * chance + 6 * math.sqrt(2 * chance) + 5


def _known(clock: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    return (time_ps[time_ps != NO_TIME] for time_ps in clock)


def find_laps(clock: Iterable[np.ndarray], low_ps: int, high_ps: int, rows: int, window_ps: float) -> Laps | None:
    """From all of a file's stamps, and their range. None unless they rise in laps that share no coincidences."""
    period_ps = high_ps - low_ps + 1
    if not 1000 * window_ps < period_ps < 2**62 // max(rows // _FEWEST_IN_LAP, 1):
        return None
    unwrapper, long_laps, early = Unwrapper(Laps(low_ps, period_ps, 0, None)), 0, []
    early_ps = low_ps + int(period_ps * min(_COMPARED_ROWS / rows, 1))
    for time_ps in _known(clock):
        lap = unwrapper.lap_of(time_ps)
        in_lap = np.unique(lap, return_counts=True)
        long_laps += int((in_lap[1] >= _FEWEST_IN_LAP).sum())
        early.append(np.stack([time_ps, lap])[:, time_ps <= early_ps])
    count = unwrapper.lap + 1
    if count < 2 or long_laps < max(2, count / 2) or unwrapper.other_falls > 0.2 * count + 1e-4 * rows:
        return None
    time_ps, lap = np.concatenate(early, axis=1)
    if _are_simultaneous(time_ps, lap, window_ps):
        return None
    bits = math.ceil(math.log2(period_ps))
    fills_counter = period_ps > 2**bits * (1 - 40 / rows) and low_ps >= 0 and high_ps < 2**bits
    return Laps(0, 2**bits, count, bits) if fills_counter else Laps(low_ps, period_ps, count, None)


def unwrapper_for(laps: Laps | None) -> Callable[[np.ndarray], np.ndarray]:
    return (lambda time_ps: time_ps) if laps is None else Unwrapper(laps)
