"""The standard selection on singles: every three in a window are a candidate, and the best fits win."""

import dataclasses
from collections import Counter
from dataclasses import dataclass

import numpy as np

from .. import backends
from ..backends.numpy_kernels.sorter import scrambled
from ..backends.rules import MOST_IN_WINDOW, Coincidence, Count, Found
from ..fit.probability import chi2_limit
from ..fit.prompts import has_prompt, prompt_labels
from ..fit.selection import STATUS_OF, cut_fits, cut_straight, kernel_rules
from ..fit.solver import Fit, withdraw_coarse
from ..values.account import Account
from ..values.events import Events
from ..values.hits import Hits, label, with_columns
from ..values.pairs import Pairs
from ..values.rows import spread
from ..values.vertices import Status, Vertices, count_statuses
from . import delayed_veto
from .groups import numbered, starts_of
from .ordering import in_order
from .pieces import Piece
from .prompts import PromptSearch
from .triples import events_of

_DELAYS = np.array([[0, 0, 0], [0, 0, 1], [0, 1, 2], [0, 0, 0], [0, 1, 1]])  # of each hit, by `Coincidence`
_WEIGHTS = np.array([0, 1, -2])  # kernels/sorter.h says why
_UPPER = np.triu_indices(3)
_HOPELESS = 6  # times the limit on chi2; docs/selection.md has what giving up there loses
NO_PAIRS = -1  # in place of a prescale
MOST_SINGLES = 1 << 20  # in a piece


@dataclass(frozen=True)
class Sorted:
    """What one piece gave. `fitted` passed the rules, and `chi2` is that of their TRIO fits."""

    piece: Piece
    events: Events
    vertices: Vertices
    fitted: Events
    candidates: np.ndarray  # those of them that are its own, and not delayed
    chi2: np.ndarray
    account: Account
    accidentals: np.ndarray
    pairs: Pairs
    triples_before: np.ndarray  # for each pair: how many of the good triples begin at an earlier single


def window_candidates(hits: Hits, window_ps: float) -> Events:
    """Every three hits within the window, before any rule."""
    first = np.arange(len(hits))
    end = hits.time_ps.searchsorted(hits.time_ps + int(window_ps), "right")
    i, j = spread(first + 1, np.where(end - first > MOST_IN_WINDOW, 0, end))
    pair, k = spread(j + 1, end[i])
    return events_of(hits, np.column_stack([i[pair], j[pair], k]))


def _winners(members: np.ndarray, chi2: np.ndarray) -> np.ndarray:
    """Whether each triple fits better than every other that shares a hit with it."""
    rank = np.argsort(np.argsort(chi2, kind="stable"))
    hits, hit = np.unique(members, return_inverse=True)
    best = np.full(len(hits), len(rank))
    np.minimum.at(best, hit.ravel(), np.repeat(rank, 3))
    return (best[hit.reshape(-1, 3)] == rank[:, None]).all(axis=1)


def _in_order(rows: np.ndarray) -> np.ndarray:
    """By their first, second and third single, which a piece numbers in 21 bits."""
    i, j, k = rows[:, 1:].T.astype(np.int64)
    return rows.take(np.argsort(i << 42 | j % 2**21 << 21 | k % 2**21), axis=0)


def _accidentals(hits: Hits, rows: np.ndarray, fits: Vertices, losers: np.ndarray, rules: np.void) -> np.ndarray:
    """Return the rows of `ReducedScan.accidentals`, for the fitted coincidences of the sorter's (N, 4) `rows`.

    A stray hit in place of a triple's own is among the delayed ones, but only one of the two rivals is kept. So each
    loser cancels one.
    """
    kind, weights = rows[:, 0], -losers.astype(float)
    delayed = np.flatnonzero((kind != Coincidence.TRIPLE) & (fits.status == Status.OK))
    if len(delayed):
        survival = delayed_veto.survival(hits, rows[delayed, 1:], _DELAYS[kind[delayed]], rules)
        weights[delayed] = _WEIGHTS[kind[delayed]] * survival
    counted = np.flatnonzero(weights)
    covariance = fits.covariance_mm2[counted][:, *_UPPER]
    return np.column_stack([fits.position_mm[counted], fits.chi2[counted], weights[counted], covariance]).astype("f4")


def _rejections(counts: np.ndarray, failed_fits: np.ndarray, losers: int) -> Counter[str]:
    rejected = Counter({status.name.lower(): int(counts[count]) for count, status in STATUS_OF.items() if count})
    rejected.update(count_statuses(failed_fits))
    rejected["shares_a_hit"] = losers
    return +rejected


def _account_of(piece: Piece, counts: np.ndarray, used: np.ndarray) -> Account:
    """`used` are the singles of its good triples."""
    hits, own = piece
    account = Account(pairs=int(counts[Count.PAIRS]), delayed_pairs=int(counts[Count.DELAYED_PAIRS]))
    account.singles, account.rows_used = own.stop - own.start, int(label(hits, "rows")[used].sum())
    rows = hits.labels["rows"][own].sum() if "rows" in hits.labels else account.singles
    account.leave_out(f"in a burst of over {MOST_IN_WINDOW} singles in one window", counts[Count.IN_BURST])
    account.left_out["singles in no good triple"] = int(rows - account.rows_used - counts[Count.IN_BURST])
    return account


class Sorter:
    """`fit` has a selection. With a `longest_life_ps`, each triple's prompt photon is sought up to so long before it.

    It keeps nothing of one piece for the next. Each must reach `before_ps` and `after_ps` beyond its own singles.
    """

    def __init__(self, fit: Fit, longest_life_ps: float = 0) -> None:
        assert fit.selection is not None
        self._selection, self._fit = fit.selection, dataclasses.replace(fit, threads=1)
        self._rules = rules = kernel_rules(fit.selection)[0]
        self.window_ps, self.delay_ps = int(rules["window_ps"]), int(rules["delay_ps"])
        self.before_ps = 2 * self.window_ps + int(rules["near_ps"]) + int(longest_life_ps)
        windows_ps = 2 * self.delay_ps + 3 * self.window_ps + int(rules["near_ps"])
        self.after_ps = max(windows_ps, delayed_veto.reach_ps(rules))
        self.spacing_ps = 2 * windows_ps  # of decays that never meet in any window
        limits = float(rules["highest_kev"]), -2 * float(rules["slack_ps"]), longest_life_ps, self.window_ps
        self._search = PromptSearch(*limits, float(rules["apart_mm"])) if longest_life_ps else None
        self._nothing: Sorted | None = None  # as most seams give; even empty arrays take time to work through

    def _kernel(self, hits: Hits, own: slice, prescale_bits: int) -> Found:
        rules = kernel_rules(self._selection, prescale_bits)
        return backends.run(self._fit.backend, lambda backend: backend.sort(hits, own, rules))

    def _rivals(self, piece: Piece) -> list[np.ndarray]:
        """The candidates that begin just outside the piece's own singles, and may share a hit with one inside."""
        time, own, rows = piece.hits.time_ps, piece.own, []
        first = int(time.searchsorted(time[own.start] - self.window_ps))
        last = int(time.searchsorted(time[own.stop - 1] + self.window_ps, "right"))
        for start, stop in ((first, own.start), (own.stop, last)):
            if start < stop:
                low, high = time.searchsorted([time[start] - self.before_ps, time[stop - 1] + self.after_ps]).tolist()
                found = self._kernel(piece.hits[low:high], slice(start - low, stop - low), NO_PAIRS).rows
                rows.append(found[found[:, 0] == Coincidence.TRIPLE] + [0, low, low, low])
        return rows

    def _pairs(self, hits: Hits, rows: np.ndarray) -> Pairs:
        ends, delayed = rows[:, 1:3].astype(np.intp), rows[:, 0] == Coincidence.DELAYED_PAIR
        time = hits.time_ps.take(ends)
        lag = time[:, 1] - time[:, 0] - self.delay_ps * delayed
        if "fraction_ps" in hits.labels:
            lag = lag + np.diff(hits.labels["fraction_ps"].take(ends))[:, 0]
        places = np.stack([axis.take(ends) for axis in (hits.x_mm, hits.y_mm, hits.z_mm)], axis=-1)
        return Pairs(places, lag.astype(np.float32), scrambled(time[:, 0]), delayed)

    def _fitted(self, hits: Hits, rows: np.ndarray) -> tuple[Events, Vertices]:
        events = events_of(hits, rows[:, 1:].astype(np.intp))
        events.times_ps[...] -= self.delay_ps * _DELAYS[rows[:, 0]]
        limit = chi2_limit(self._fit.min_probability)
        fits = self._fit.plain("trio", events.arrays, _HOPELESS * limit)
        fits.status[fits.chi2 > _HOPELESS * limit] = Status.SPURIOUS
        if events.time_step_ps is not None:
            withdraw_coarse(fits, events.time_step_ps, self._fit.scanner)
        cut_fits(fits, fits, events.positions_mm, limit, self._selection)
        if self._search:
            wanted = (rows[:, 0] == Coincidence.TRIPLE) & (fits.status == Status.OK)
            events.labels.update(self._search.labels(hits, rows[:, 1:], fits.position_mm, wanted))
        if self._selection.bend_deg:
            cut_straight(fits, fits, events.positions_mm, has_prompt(events), self._selection.bend_deg)
        return events, fits

    def _by_method(self, events: Events, fits: Vertices) -> Vertices:
        """The vertices that were asked for, of triples that TRIO's fits chose. The events gain their lifetimes."""
        vertices = fits if self._fit.method == "trio" else self._fit.plain(self._fit.method, events.arrays)
        events.labels.update(prompt_labels(events, vertices, self._selection))
        return vertices

    def sort(self, piece: Piece, prescale_bits: int = NO_PAIRS) -> Sorted:
        hits, own = piece
        found = self._kernel(hits, own, prescale_bits)
        if not len(found.rows) and self._nothing:
            account = _account_of(piece, found.counts, found.rows[:, 1:])
            account.rejected = _rejections(found.counts, self._nothing.vertices.status, 0)
            return dataclasses.replace(self._nothing, piece=piece, account=account)
        is_pair = found.rows[:, 0] >= Coincidence.PAIR
        rows = _in_order(np.concatenate([found.rows.compress(~is_pair, axis=0), *self._rivals(piece)]))
        events, fits = self._fitted(hits, rows)

        is_prompt, good = rows[:, 0] == Coincidence.TRIPLE, fits.status == Status.OK
        wins = np.zeros(len(rows), bool)
        wins[good & is_prompt] = _winners(rows[good & is_prompt, 1:], fits.chi2[good & is_prompt])
        mine = is_prompt & (rows[:, 1] >= own.start) & (rows[:, 1] < own.stop)
        chosen, losers = mine & wins, mine & good & ~wins

        accidentals = _accidentals(hits, rows, fits, losers, self._rules)
        account = _account_of(piece, found.counts, rows[chosen, 1:])
        account.rejected = _rejections(found.counts, fits.status[mine & ~good], int(losers.sum()))
        account.accidentals = float(accidentals[:, 4].sum(dtype=float))
        pair_rows = _in_order(found.rows.compress(is_pair, axis=0))
        triples, pairs = events[chosen], self._pairs(hits, pair_rows)
        before = rows[chosen, 1].searchsorted(pair_rows[:, 1])
        vertices = self._by_method(triples, fits[chosen])
        result = Sorted(
            piece, triples, vertices, events, np.flatnonzero(mine), fits.chi2, account, accidentals, pairs, before
        )
        if not len(rows) and not len(pairs):
            self._nothing = result
        return result

    def prompt_pairs(self, hits: Hits, prescale_bits: int) -> tuple[np.ndarray, Pairs]:
        """The two singles of each pair, and the pairs."""
        rows = self._kernel(hits, slice(0, len(hits)), prescale_bits).rows
        rows = _in_order(rows[rows[:, 0] == Coincidence.PAIR])
        return rows[:, 1:3], self._pairs(hits, rows)

    def pairs_of_decays(self, hits: Hits, start_ps: int) -> tuple[Pairs, int]:
        """Of hits whose label `decay` groups them. They get a new clock from `start_ps` on; also gives its end."""
        starts = starts_of(hits.labels["decay"])
        decay = numbered(starts, len(hits))
        lag = np.minimum(hits.time_ps - np.minimum.reduceat(hits.time_ps, starts)[decay], self.delay_ps // 2)
        hits = in_order(with_columns(hits, time_ps=start_ps + self.spacing_ps * decay + lag), ("time_ps",))
        return self.prompt_pairs(hits, 0)[1], start_ps + self.spacing_ps * len(starts)
