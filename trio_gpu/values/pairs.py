"""What the sorter finds beside the good triples: photopeak pairs, and the delayed windows' coincidences."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

DEFAULT_MOST_PAIRS = 2_000_000
PAIRS_PER_TRIPLE, MOST_PAIRS_EVER = 10, 32_000_000  # with so many, the pairs add little to a fraction's error
ACCIDENTAL_COLUMNS = 11


@dataclass(frozen=True, eq=False)
class Pairs:
    ends_mm: np.ndarray  # (N, 2, 3) float32
    lag_ps: np.ndarray  # the second hit's time less the first's
    scramble: np.ndarray  # uint32, of the first hit's time: a share of the pairs is those below a limit
    delayed: np.ndarray  # bool

    def __len__(self) -> int:
        return len(self.lag_ps)

    def __getitem__(self, rows: slice | np.ndarray) -> "Pairs":
        if isinstance(rows, np.ndarray) and rows.dtype == bool:  # several times quicker than indexing by it
            return Pairs(*(each.compress(rows, axis=0) for each in vars(self).values()))
        return Pairs(self.ends_mm[rows], self.lag_ps[rows], self.scramble[rows], self.delayed[rows])

    def prescaled(self, prescale_bits: int) -> "Pairs":
        return self[self.scramble.astype(np.int64) < 2 ** (32 - prescale_bits)]


def join_pairs(parts: Sequence[Pairs]) -> Pairs:
    nothing = Pairs(np.empty((0, 2, 3), "f4"), np.empty(0, "f4"), np.empty(0, "u4"), np.empty(0, bool))
    columns = zip(*((p.ends_mm, p.lag_ps, p.scramble, p.delayed) for p in (nothing, *parts)), strict=True)
    return Pairs(*map(np.concatenate, columns))


def added(total: np.ndarray, more: np.ndarray) -> np.ndarray:
    """Of counts by block, of which either may end sooner."""
    both = np.zeros(max(len(total), len(more)), np.result_type(total, more))
    for each in (total, more):
        both[: len(each)] += each
    return both


@dataclass
class ReducedScan:
    """Gathered as the singles go by. One pair in 2^`prescale_bits` is kept: the most that `most_pairs` allows.

    That limit grows to `pairs_per_triple` times the good triples so far. `accidentals` has rows of x, y, z, chi2, a
    weight and six terms of the covariance. The weights sum to the estimated number of accidental triples. It is None
    where no window could be delayed. `singles_by_block` is counted only for a scanner with a dead time.
    `missed_by_block` counts the scanner's singles while each block was dead. `spectrum` is a sample of the pairs'
    energies, as checks/spectrum.py takes it. `prompt_lags` is the histogram of checks/prompts.py.
    """

    most_pairs: int = 0
    prescale_bits: int = 0
    pairs: list[Pairs] = field(default_factory=list)
    accidentals: list[np.ndarray] | None = None
    intervals_ps: list[tuple[int, int]] = field(default_factory=list)  # in which the scanner was recording
    singles: int = 0
    vetoed_singles: int = 0  # those of them whose delayed triples met the veto; release 0.1.0 left that out
    singles_by_block: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    missed_by_block: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    spectrum: np.ndarray | None = None
    triples: int = 0
    pairs_per_triple: int = 0
    prompt_lags: np.ndarray | None = None
    _by_zeros: np.ndarray = field(default_factory=lambda: np.zeros(33, np.int64))  # the pairs, by their hash's first 0s

    KEPT = (
        *("prescale_bits", "pairs", "accidentals", "intervals_ps", "singles", "singles_by_block", "missed_by_block"),
        *("spectrum", "triples", "vetoed_singles", "prompt_lags", "_by_zeros"),
    )

    def keep_pairs(self, most_pairs: int | None) -> None:
        """With no limit given, it grows with the triples."""
        self.most_pairs = DEFAULT_MOST_PAIRS if most_pairs is None else most_pairs
        self.pairs_per_triple = PAIRS_PER_TRIPLE if most_pairs is None else 0

    @property
    def pair_share(self) -> float:
        return 0.5**self.prescale_bits

    def prescale(self, prescale_bits: int) -> None:
        if prescale_bits > self.prescale_bits:
            self.pairs, self.prescale_bits = [part.prescaled(prescale_bits) for part in self.pairs], prescale_bits

    def add_pairs(self, pairs: Pairs, triples_before: np.ndarray | None = None) -> None:
        """Keep the pairs that pass the prescale, and raise that if they are now too many.

        `triples_before` counts the scan's good triples before each pair; by default it is `triples`. The limit holds
        at every pair, so it does not matter where a batch ends.
        """
        if not (self.most_pairs and len(pairs)):
            return
        zeros = 32 - np.frexp(pairs.scramble)[1]  # a pair passes a prescale of up to so many bits
        triples = self.triples if triples_before is None else triples_before
        most = np.maximum(self.most_pairs, np.minimum(self.pairs_per_triple * triples, MOST_PAIRS_EVER))

        def are_too_many(bits: int) -> bool:
            before = self._by_zeros[bits:].sum()
            if before + len(pairs) <= self.most_pairs:
                return False
            return bool((before + np.cumsum(zeros >= bits) > most).any())

        while self.prescale_bits < 32 and are_too_many(self.prescale_bits):
            self.prescale(self.prescale_bits + 1)
        self.pairs.append(pairs.prescaled(self.prescale_bits))
        self._by_zeros = self._by_zeros + np.bincount(zeros, minlength=33)

    def taken_rows(self) -> tuple[Pairs, np.ndarray]:
        """The pairs and accidentals so far, for a caller who stores them. They still count toward the prescale."""
        rows = join_pairs(self.pairs), self.accidental_rows()
        self.pairs, self.accidentals = [], None if self.accidentals is None else []
        return rows

    def add_by_block(self, singles: np.ndarray, missed: np.ndarray) -> None:
        self.singles_by_block = added(self.singles_by_block, singles)
        self.missed_by_block = added(self.missed_by_block, missed)

    def add_spectrum(self, counts: np.ndarray) -> None:
        self.spectrum = counts if self.spectrum is None else self.spectrum + counts

    def add_prompt_lags(self, counts: np.ndarray) -> None:
        self.prompt_lags = counts if self.prompt_lags is None else self.prompt_lags + counts

    def cover(self, start_ps: int, end_ps: int) -> None:
        """Widen the last interval. One that ends before it starts is still empty."""
        start, end = self.intervals_ps[-1]
        self.intervals_ps[-1] = (start_ps, end_ps) if end < start else (min(start, start_ps), max(end, end_ps))

    def add_accidentals(self, rows: np.ndarray) -> None:
        self.accidentals = self.accidentals or []
        if len(rows):
            self.accidentals.append(rows)

    def accidental_rows(self) -> np.ndarray:
        return np.concatenate([np.empty((0, ACCIDENTAL_COLUMNS), np.float32), *(self.accidentals or [])])

    def exposure_s(self, half_life_s: float | None = None, one_after_another: bool = False) -> float:
        """Return the time covered, weighted by the activity's decay since the start.

        The intervals lie where their clocks put them, or else `one_after_another` with no pause.
        """
        begin, end = (np.array(self.intervals_ps, np.int64).reshape(-1, 2) / 1e12).T
        length_s = end - begin
        if not half_life_s or not len(begin):
            return float(length_s.sum())
        start_s = np.cumsum(length_s) - length_s if one_after_another else begin - begin.min()
        rate = math.log(2) / half_life_s
        return float((np.exp(-rate * start_s) * -np.expm1(-rate * length_s)).sum() / rate)

    @property
    def clocks_overlap(self) -> bool:
        """Whether intervals cover the same stretch of their clocks, as when each file's clock starts at zero."""
        begin, end = np.array(sorted(self.intervals_ps), float).reshape(-1, 2).T
        twice = np.minimum(np.maximum.accumulate(end)[:-1], end[1:]) - begin[1:]
        return bool((twice > 0.5 * (end - begin)[1:]).any())
