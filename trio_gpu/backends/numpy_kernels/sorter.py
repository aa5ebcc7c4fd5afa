"""The coincidences that begin at each of some singles, which are in time order."""

from collections.abc import Sequence

import numpy as np

from ...values.rows import spread
from ..rules import MOST_IN_WINDOW, Coincidence, Count, Found, check_rows
from .plane import Array
from .rules import are_a_pair, are_apart, are_timely, distance2, in_photopeak, judge

_CANDIDATES = 200_000  # at a time, which bounds the memory of a dense stretch


def scrambled(time_ps: Array) -> Array:
    return (time_ps.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)).astype(np.uint32)


def is_chosen(scramble: Array, prescale_bits: int) -> Array:
    return scramble.astype(np.int64) < 2 ** (32 - prescale_bits)


class Sorter:
    def __init__(self, columns: Sequence[Array], rules: np.void) -> None:
        *self.reals, self.time = columns
        self.rules, self.window, self.delay = rules, rules["window_ps"], rules["delay_ps"]
        self.rows, self.counts = [np.empty((0, 4), int)], np.zeros(len(Count), np.int64)

    def hit_of(self, i: Array, zero_ps: Array) -> Array:
        x, y, z, energy = (column[i] for column in self.reals)
        return np.stack([x, y, z, (self.time[i] - zero_ps).astype(np.float32), energy])

    def end_of(self, first: Array, last_ps: Array) -> Array:
        end = self.time.searchsorted(last_ps, "right")
        return np.where(end - first > 2 * MOST_IN_WINDOW, first, end)

    def in_burst(self, i: Array) -> Array:
        before = i - self.time.searchsorted(self.time[i] - self.window)
        after = self.time.searchsorted(self.time[i] + self.window, "right") - 1 - i
        return np.maximum(before, after) > MOST_IN_WINDOW

    def has_neighbour(self, i: Array) -> Array:
        now, near = self.time[i], self.rules["near_ps"]
        first = np.maximum(self.time.searchsorted(now - near), i - MOST_IN_WINDOW)
        owner, k = spread(first, np.minimum(self.time.searchsorted(now + near, "right"), i + MOST_IN_WINDOW + 1))
        close = distance2(self.hit_of(i[owner], now[owner]), self.hit_of(k, now[owner])) < self.rules["apart_mm"] ** 2
        return np.bincount(owner[close & (k != i[owner])], minlength=len(i)) > 0

    def emit(self, kind: Coincidence, i: Array, j: Array, k: Array) -> None:
        self.rows.append(np.column_stack([np.full(len(i), int(kind)), i, j, k]))

    def complete(self, kind: Coincidence, pairs: tuple[Array, ...], first: Array, end: Array, zero_ps: Array) -> None:
        owner, k = spread(first, end)
        i, j, a, b = (each[..., owner] for each in pairs)
        found = judge(self.rules, a, b, self.hit_of(k, zero_ps[owner]))
        found[self.time[k] - zero_ps[owner] > self.window] = Count.TIMES_APART
        passed = np.flatnonzero(found == Count.PASSED)
        found[passed[np.any([self.has_neighbour(each[passed]) for each in (i, j, k)], axis=0)]] = Count.SPLIT_PHOTON
        if kind == Coincidence.TRIPLE:
            self.counts += np.bincount(found, minlength=len(Count))
        self.emit(kind, *(each[found == Count.PASSED] for each in (i, j, k)))

    def with_partners(self, anchors: Array, prompt: bool) -> None:
        """The second hit is in each anchor's own window, or in its delayed one."""
        rules, shift = self.rules, 0 if prompt else self.delay
        first = anchors + 1 if prompt else self.time.searchsorted(self.time[anchors] + shift)
        end = self.end_of(first, self.time[anchors] + shift + self.window)
        owner, j = spread(first, end)
        i, now = anchors[owner], self.time[anchors[owner]]
        a, b = self.hit_of(i, now), self.hit_of(j, now + shift)
        if prompt:
            self.complete(Coincidence.TRIPLE, (i, j, a, b), j + 1, end[owner], now)

        fit_together = are_apart(rules, a, b) & are_timely(rules, a, b)
        if rules["prescale_bits"] >= 0:
            pair = fit_together & in_photopeak(rules, a[4]) & in_photopeak(rules, b[4])
            self.counts[Count.PAIRS if prompt else Count.DELAYED_PAIRS] += pair.sum()
            pair &= is_chosen(scrambled(now), int(rules["prescale_bits"]))
            self.emit(Coincidence.PAIR if prompt else Coincidence.DELAYED_PAIR, i[pair], j[pair], j[pair])
        hopeful = fit_together & (np.maximum(a[4], b[4]) <= rules["highest_kev"]) & ~are_a_pair(rules, a, b)
        pairs, zero = tuple(each[..., hopeful] for each in (i, j, a, b)), now[hopeful] + shift + self.delay
        first = self.time.searchsorted(self.time[j[hopeful]] + self.delay - self.window * prompt)
        kind = Coincidence.ONE_DELAYED if prompt else Coincidence.TWO_DELAYED
        last_ps = (zero if prompt else self.time[j[hopeful]] + self.delay) + self.window
        self.complete(kind, pairs, first, self.end_of(first, last_ps), zero)


def _in_parts(sorter: Sorter, own: slice) -> list[Array]:
    """Return the numbers of the `own` singles, cut into parts with about equally many candidates."""
    anchors = np.arange(own.start, own.stop)
    in_window = sorter.time.searchsorted(sorter.time[own] + sorter.window, "right") - anchors
    candidates = np.cumsum(16 + np.minimum(in_window, MOST_IN_WINDOW) ** 2)
    return np.split(anchors, np.flatnonzero(np.diff(candidates // _CANDIDATES)) + 1)


def sort(columns: Sequence[Array], own: slice, rules: np.void) -> Found:
    sorter = Sorter(columns, rules)
    for anchors in _in_parts(sorter, own):
        burst = sorter.in_burst(anchors)
        sorter.counts[Count.IN_BURST] += burst.sum()
        sorter.with_partners(anchors[~burst], prompt=True)
        sorter.with_partners(anchors[~burst], prompt=False)
        check_rows(sum(map(len, sorter.rows)), own.stop - own.start)
    return Found(np.concatenate(sorter.rows), sorter.counts)
