"""When a scanner was recording, from the waits between its singles. Blocks come in time order."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from ..values.account import Account
from ..values.hits import Hits

_PAUSE_WAITS = 50  # a wait of so many typical ones has the chance exp(-50)
_SLOWEST = 20  # the rate may fall this far within one block, and any slower stretch counts as paused
_NEIGHBOURS, _STRIDE, _FEWEST_WAITS = 100, 32, 15
_SAMPLED, _BURST_PS = 1000, 10  # waits of a block; shorter ones, as in a burst of noise, say nothing of the rate
_UNEVENLY = np.arange(_SAMPLED) ** 2 * 40_503 % 2**20  # an even stride could fall in step with a simulation's decays
_FEWEST_IN_STRETCH = 4  # fewer singles between two pauses have stray stamps
_MANY_PAUSES = 5
_MOST_TIED = 16
_TRIGGER_SAMPLE, _MOST_ACCIDENTAL = 20_000, 0.005


def without_repeats(hits: Hits) -> Hits:
    """Of rows with the same time, place and energy, only the first."""
    time_ps, tied, repeats = hits.time_ps, hits.stalls, []
    for lag in range(1, _MOST_TIED):
        tied = tied[tied + lag < len(hits)]
        same = tied = tied[time_ps[tied + lag] == time_ps[tied]]
        for column in (hits.energy_kev, hits.x_mm, hits.y_mm, hits.z_mm):
            same = same[column[same + lag] == column[same]] if len(same) else same
        repeats.append(same + lag)
        if not len(tied):
            break
    if not any(map(len, repeats)):
        return hits
    return hits[np.delete(np.arange(len(hits)), np.concatenate(repeats))]


def _typical_ps(waits_ps: np.ndarray) -> float:
    """The scale of their exponential tail. A decay's singles come together, so most waits are far shorter."""
    upper, top = np.sort(waits_ps)[[int(share * len(waits_ps)) for share in (0.75, 0.9)]].tolist()
    return float(max((top - upper) / np.log(2.5), top / np.log(10), 1))


def _pauses_after(time_ps: np.ndarray, typical_ps: float) -> np.ndarray:
    """The rows after which the wait is far longer than those around it."""
    marks = np.append(time_ps[::_STRIDE], time_ps[-1])
    slow = np.flatnonzero(np.diff(marks).view(np.uint64) > _PAUSE_WAITS * typical_ps)
    if not len(slow):
        return slow
    rows = (_STRIDE * slow[:, None] + np.arange(_STRIDE)).ravel()
    rows = rows[rows < len(time_ps) - 1]
    waits = (time_ps[rows + 1] - time_ps[rows]).view(np.uint64) / (_PAUSE_WAITS * typical_ps)
    if not (waits > 1).any():
        return rows[:0]
    certain, in_doubt = rows[waits > _SLOWEST], (waits > 1) & (waits <= _SLOWEST)
    around = np.clip(rows[in_doubt, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1), 0, len(time_ps) - 1)
    local = np.quantile(np.diff(time_ps[around]), 0.9, axis=1) / np.log(10) / typical_ps if in_doubt.any() else 0
    return np.union1d(certain, rows[in_doubt][waits[in_doubt] > local])


@dataclass
class LiveTime:
    """Of one run. `stretches` has the first time, the last time and the singles of each part between two pauses."""

    stretches: list[list[int]] = field(default_factory=list)
    _typical_ps: float = np.inf

    KEPT = ("stretches", "_typical_ps")

    def see(self, time_ps: np.ndarray) -> None:
        before_ps = self._typical_ps
        rows = np.arange(len(time_ps) - 1) if len(time_ps) < _SAMPLED else _UNEVENLY * (len(time_ps) - 1) >> 20
        waits_ps = (time_ps[rows + 1] - time_ps[rows]).view(np.uint64)
        waits_ps = waits_ps[waits_ps > _BURST_PS]
        if len(waits_ps) > _FEWEST_WAITS:
            self._typical_ps = min(_typical_ps(waits_ps), _SLOWEST * before_ps)
        starts = [0, *(_pauses_after(time_ps, self._typical_ps) + 1).tolist(), len(time_ps)]
        found = [[int(time_ps[a]), int(time_ps[b - 1]), b - a] for a, b in pairwise(starts)]
        at_seam_ps = max(before_ps, self._typical_ps) if np.isfinite(before_ps) else self._typical_ps
        if self.stretches and found[0][0] - self.stretches[-1][1] <= _PAUSE_WAITS * at_seam_ps:
            first, _, singles = self.stretches.pop()
            found[0] = [first, found[0][1], singles + found[0][2]]
        self.stretches += found

    @property
    def intervals_ps(self) -> list[tuple[int, int]]:
        alone = len(self.stretches) == 1
        return [(first, last) for first, last, singles in self.stretches if singles >= _FEWEST_IN_STRETCH or alone]

    def report(self, where: str, account: Account) -> None:
        intervals = self.intervals_ps
        if len(self.stretches) > 1 and (strays := sum(n for _, _, n in self.stretches if n < _FEWEST_IN_STRETCH)):
            account.find(
                "stray-stamps",
                f"{where}: {strays:,} singles have stray time stamps, far from any other. The clock's jumps to them "
                "do not count as exposure",
            )
        if len(intervals) > 1:
            whole_ps = intervals[-1][1] - intervals[0][0]
            paused_ps = whole_ps - sum(last - first for first, last in intervals)
            text = (
                f"{where}: there are no singles for {paused_ps / 1e12:.4g} s of {whole_ps / 1e12:.4g} s, in "
                f"{len(intervals) - 1:,} gaps, which do not count as exposure"
            )
            if len(intervals) > _MANY_PAUSES:
                account.find("many-gaps", f"{text}. Unless the scan was paused so often, buffers were lost")
            else:
                account.find("pauses", text)


def trigger_window_ps(time_ps: np.ndarray, window_ps: float) -> float | None:
    """Where hardly any single stands alone, at a rate that makes accidentals matter: how near its neighbour is."""
    waits_ps = np.diff(time_ps[:_TRIGGER_SAMPLE]).astype(float)
    if len(waits_ps) < 1000:
        return None
    nearest_ps, typical_ps = np.quantile(np.minimum(waits_ps[1:], waits_ps[:-1]), 0.99), _typical_ps(waits_ps)
    # Left to itself, a detector has over one single in a hundred further than a typical wait from both neighbours.
    waits_beyond = waits_ps[waits_ps > nearest_ps] - nearest_ps
    is_cut = len(waits_beyond) > 0.1 * len(waits_ps) and nearest_ps < 0.5 * np.median(waits_beyond) / np.log(2)
    return float(nearest_ps) if is_cut and window_ps > _MOST_ACCIDENTAL * typical_ps else None
