"""A pass over a file's time stamps alone: their range, their laps, and how far they are out of order.

It is needed to join several files, and for one that turns out to be in disorder.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..coincidences.laps import Laps, Unwrapper, find_laps
from ..coincidences.ordering import Key, most_held_rows
from ..formats.producers.sources import Clock
from ..values.progress import checkpoint
from ..values.threads import read_ahead
from ..values.vertices import NO_TIME

_MOST_OVERLAP = 0.1  # of the shorter file's time, between files that follow each other
_FAR_BACK = 0.05  # of the range


class Span(NamedTuple):
    """The least and the greatest (run, time) of some rows."""

    low: Key
    high: Key
    rows: int
    falls: bool = False  # its stamps go far back somewhere


class Survey(NamedTuple):
    spans: list[Span]  # of each block
    laps: Laps | None


def _span_of(time_ps: np.ndarray, run: np.ndarray | None) -> Span:
    first, last = (0, 0) if run is None else (int(run.min()), int(run.max()))
    if first != last:
        return Span((first, int(time_ps[run == first].min())), (last, int(time_ps[run == last].max())), len(time_ps))
    low, high = int(time_ps.min()), int(time_ps.max())
    falls = np.diff(time_ps[:: 1 + len(time_ps) // 1000], append=time_ps[-1]).min() < -_FAR_BACK * (high - low)
    return Span((first, low), (first, high), len(time_ps), bool(falls))


def _timed(clocks: Iterator[Clock]) -> Iterator[Clock]:
    for clock in clocks:
        checkpoint()
        if len(clock["time_ps"]) and clock["time_ps"].min() != NO_TIME:
            yield clock
        elif (known := clock["time_ps"] != NO_TIME).any():
            yield {name: column[known] for name, column in clock.items()}


def whole_span(spans: Sequence[Span]) -> Span:
    low, high = min((span.low for span in spans), default=(0, 0)), max((span.high for span in spans), default=(0, 0))
    return Span(low, high, sum(span.rows for span in spans))


def _laps_of(spans: list[Span], clocks: Iterator[Clock], window_ps: float) -> Laps | None:
    (first_run, low_ps), (last_run, high_ps), rows, _ = whole_span(spans)
    falls = (after.low[1] - before.high[1] < -_FAR_BACK * (high_ps - low_ps) for before, after in pairwise(spans))
    if first_run != last_run or not (any(span.falls for span in spans) or any(falls)):
        return None
    return find_laps((clock["time_ps"] for clock in _timed(clocks)), low_ps, high_ps, rows, window_ps)


def surveyed(read_clock: Callable[[], Iterator[Clock]], may_wrap: bool, window_ps: float) -> Survey:
    def spans(unwrapped: Unwrapper) -> list[Span]:
        return [_span_of(unwrapped(clock["time_ps"]), clock.get("run")) for clock in read_ahead(_timed(read_clock()))]

    as_written = spans(Unwrapper())
    laps = _laps_of(as_written, read_clock(), window_ps) if may_wrap else None
    return Survey(spans(Unwrapper(laps)) if laps else as_written, laps)


def follows(later: Span, earlier: Span) -> bool:
    """Whether one run of singles takes up the clock where the other leaves it."""
    (run, start), (_, end), (_, began), (last_run, ended) = later.low, later.high, earlier.low, earlier.high
    return run == last_run and ended - start <= _MOST_OVERLAP * min(end - start, ended - began)


def rows_to_hold(spans: Sequence[Span]) -> int | None:
    """The most rows that wait for a later block's. None if they are too many to hold in memory."""
    least_to_come = [spans[-1].low] if spans else []
    for span in spans[-2:0:-1]:
        least_to_come.append(min(span.low, least_to_come[-1]))
    most, waiting = 0, list[Span]()
    for span, bound in zip(spans[:-1], least_to_come[::-1], strict=False):
        waiting = [each for each in [*waiting, span] if each.high >= bound]
        most = max(most, sum(each.rows for each in waiting))
        if len(waiting) > 1 and most > most_held_rows():
            return None
    return most
