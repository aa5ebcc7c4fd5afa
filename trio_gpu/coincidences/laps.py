"""A clock that goes back to its start: a counter that wraps, or frames that each begin anew. Each round is a lap."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..values.account import Account
from ..values.hits import Hits, label, with_columns
from ..values.state import Backlog
from .ordering import OutOfOrder

_NEAR_START = 0.1  # of the clock's range: a step of over that, to within that of its start, begins a lap
_FEWEST_IN_LAP = 50
_COMPARED_ROWS = 200_000
_SHORTEST_WINDOWS, _LONGEST_PS = 1000, 2**56  # of a lap
_BETWEEN_FRAMES_PS = 100_000  # so that no window joins two of them
_LOOKAHEAD, _RECENT, _STRIDE = 50_000, 64, 16  # rows


class Laps(NamedTuple):
    low_ps: int
    period_ps: int
    bits: int | None  # of a counter of picoseconds, if the period is one's


@dataclass
class Unwrapper:
    """Of one source's stamps, in the order in which they were written."""

    laps: Laps | None = None
    lap: int = 0
    other_falls: int = 0
    last_ps: int | None = None
    _offset_ps: int = 0

    KEPT = ("laps", "lap", "other_falls", "last_ps", "_offset_ps")

    def _turns(self, time_ps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The step to each stamp, and 1 where it begins a lap.

        A single that was written a little late, just after a wrap, goes back to the lap before, and has -1.
        """
        low_ps, period_ps, _ = self.laps or (0, 0, None)
        near_ps, since_start = _NEAR_START * period_ps, time_ps - low_ps
        step = np.diff(time_ps, prepend=time_ps[0] if self.last_ps is None else self.last_ps)
        falls, restarts = step < -near_ps, (step < -near_ps) & (since_start < near_ps)
        turns = restarts.astype(np.int64) - ((step > near_ps) & (since_start - step < near_ps))
        self.lap, self.last_ps = self.lap + int(turns.sum()), int(time_ps[-1])
        self.other_falls += int((falls & ~restarts).sum())
        return step, turns

    def lap_of(self, time_ps: np.ndarray) -> np.ndarray:
        return self.lap + np.cumsum(self._turns(time_ps)[1])

    def __call__(self, time_ps: np.ndarray) -> np.ndarray:
        """A counter goes on by its period, and a frame right after the one before."""
        if self.laps is None or not len(time_ps):
            return time_ps
        (_, period_ps, bits), (step, turns) = self.laps, self._turns(time_ps)
        offset_ps = self._offset_ps + np.cumsum(turns * (period_ps if bits else np.abs(step) + _BETWEEN_FRAMES_PS))
        self._offset_ps = int(offset_ps[-1])
        return time_ps + offset_ps

    def report(self, where: str, account: Account) -> None:
        _, period_ps, bits = self.laps or (0, 0, None)
        if bits:
            account.find(
                "clock-wraps",
                f"{where}: its clock is a counter of {bits} bits that wraps, and was unwrapped over "
                f"{self.lap + 1:,} laps",
            )
        elif period_ps:
            account.find(
                "clock-laps",
                f"{where}: its clock goes back to its start {self.lap:,} times, after about {period_ps / 1e12:.2g} s. "
                "That was read as a counter that wraps or frames that restart, one after another. If the parts ran at "
                "the same time, as a simulation's threads do, pass --ids shared",
            )


def _coincidences(time_ps: np.ndarray, lap: np.ndarray, window_ps: float) -> int:
    order = np.argsort(time_ps)
    return int(((np.diff(time_ps[order]) < window_ps) & (np.diff(lap[order]) != 0)).sum())


def _are_simultaneous(time_ps: np.ndarray, lap: np.ndarray, window_ps: float) -> bool:
    """Whether singles of different laps coincide, as those of boards do that were written one after another."""
    delays_ps = np.random.default_rng(0).integers(0, int(1000 * window_ps) + 1, np.ptp(lap) + 1)[lap - lap.min()]
    prompt, chance = (_coincidences(each, lap, window_ps) for each in (time_ps, time_ps + delays_ps))
    return prompt > 1.02 * chance + 6 * math.sqrt(2 * chance) + 5


def find_laps(
    clock: Iterable[np.ndarray], low_ps: int, high_ps: int, rows: int, window_ps: float, first_lap: Sequence = ()
) -> Laps | None:
    """From stamps and their range, which holds so many rows. None unless they rise in laps that share no coincidences.

    `first_lap` has stamps that came before those of `clock`.
    """
    period_ps = high_ps - low_ps + 1
    if not _SHORTEST_WINDOWS * window_ps < period_ps < _LONGEST_PS:
        return None
    unwrapper, long_laps = Unwrapper(Laps(low_ps, period_ps, None)), 0
    early = [np.stack([time_ps, 0 * time_ps]) for time_ps in first_lap]
    early_ps = low_ps + int(period_ps * min(_COMPARED_ROWS / rows, 1))
    for time_ps in filter(len, clock):
        lap = unwrapper.lap_of(time_ps)
        long_laps += int((np.unique(lap, return_counts=True)[1] >= _FEWEST_IN_LAP).sum())
        early.append(np.stack([time_ps, lap])[:, time_ps <= early_ps])
    count = unwrapper.lap + 1
    if count < 2 or long_laps < max(2, count / 2) or unwrapper.other_falls > 0.2 * count + 1e-4 * rows:
        return None
    time_ps, lap = np.concatenate(early, axis=1)
    if _are_simultaneous(time_ps, lap, window_ps):
        return None
    bits = math.ceil(math.log2(period_ps))
    fills_counter = period_ps > 2**bits * (1 - 40 / rows) and low_ps >= 0 and high_ps < 2**bits
    return Laps(0, 2**bits, bits) if fills_counter else Laps(low_ps, period_ps, None)


@dataclass
class Unwrapping:
    """The chain's step. Unless the laps are known, it `seeks` them where the clock first falls far, by what follows.

    Frames are told from a file's threads more surely by the whole file, so if it `is_strict` they raise `OutOfOrder`.
    """

    window_ps: float
    unwrapper: Unwrapper
    seeks: bool
    is_strict: bool = False
    _run: int | None = None
    _first: Backlog = field(default_factory=Backlog)  # stamps, from before the recent ones
    _recent: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    _after_fall: Backlog = field(default_factory=Backlog)

    KEPT = ("unwrapper", "seeks", "_run", "_first", "_recent", "_after_fall")

    def _remembered(self, hits: Hits) -> Hits:
        if (room := _LOOKAHEAD - self._first.rows) > 0:
            older = np.concatenate([self._recent, hits.time_ps[: room + _RECENT]])[:-_RECENT][:room]
            self._first += [older] * bool(len(older))
        self._recent = np.concatenate([self._recent, hits.time_ps[-_RECENT:]])[-_RECENT:]
        return hits

    def _start_ps(self, time_ps: np.ndarray) -> int:
        return int(next(each for each in (*self._first[:1], self._recent, time_ps) if len(each))[0])

    def _first_fall(self, hits: Hits) -> int:
        """The row at which the clock goes back by over half of its way so far."""
        time_ps = hits.time_ps
        before = self._recent[-1:] if len(self._recent) else time_ps[:1]
        if before[0] <= time_ps[0] and hits.is_in_time_order:
            return len(time_ps)
        marks = np.concatenate([before, time_ps[_STRIDE - 1 :: _STRIDE], time_ps[-1:]])
        for stretch in np.flatnonzero(marks[1:] < marks[:-1] - int(_SHORTEST_WINDOWS * self.window_ps)).tolist():
            if 2 * int(marks[stretch + 1]) < int(marks[stretch]) + self._start_ps(time_ps):
                start = stretch * _STRIDE
                return start + int(np.diff(time_ps[start : start + _STRIDE], prepend=marks[stretch]).argmin())
        return len(time_ps)

    def _laps_in(self, ahead_ps: np.ndarray) -> Laps | None:
        time_ps = np.concatenate([self._recent, ahead_ps])
        low_ps, high_ps = min(int(time_ps.min()), self._start_ps(time_ps)), int(time_ps.max())
        steps_ps = np.diff(time_ps).astype(float)
        waits_ps = steps_ps[np.abs(steps_ps) < _NEAR_START * (high_ps - low_ps)]
        rows = (high_ps - low_ps) * len(waits_ps) / max(waits_ps.sum(), 1) / 2  # halved, for singles that come together
        return find_laps([time_ps], low_ps, high_ps, max(int(rows), len(time_ps)), self.window_ps, self._first)

    def _decided(self) -> Iterator[Hits]:
        hits = self._after_fall.taken()
        if laps := self._laps_in(hits.time_ps[:_LOOKAHEAD]):
            if self.is_strict and not laps.bits:
                raise OutOfOrder
            self.unwrapper.laps, self.unwrapper.last_ps, self.seeks = laps, int(self._recent[-1]), False
            self._first.clear()
        else:
            yield self._remembered(hits[:_LOOKAHEAD])
            hits = hits[_LOOKAHEAD:]
        yield from self._passed(hits)

    def _is_one_run(self, hits: Hits) -> bool:
        """Each run may have a clock of its own."""
        run = label(hits, "run")
        self._run = int(run[0]) if self._run is None else self._run
        return "run" not in hits.labels or bool((run == self._run).all())

    def _passed(self, hits: Hits) -> Iterator[Hits]:
        if not len(hits):
            return
        self.seeks = self.seeks and self._is_one_run(hits)
        if not self.seeks:
            yield from [self._after_fall.taken()] if self._after_fall else ()
            yield with_columns(hits, time_ps=self.unwrapper(hits.time_ps))
            return
        fall = 0 if self._after_fall else self._first_fall(hits)
        if fall:
            yield self._remembered(hits[:fall])
        self._after_fall += [hits[fall:]] * (fall < len(hits))
        if self._after_fall.rows >= _LOOKAHEAD:
            yield from self._decided()

    def push(self, blocks: Iterable[Hits], ends: bool) -> Iterator[Hits]:
        for hits in blocks:
            yield from self._passed(hits)
        while ends and self._after_fall:
            yield from self._decided()
