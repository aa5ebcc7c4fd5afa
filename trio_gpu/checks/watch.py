"""Every stream of singles passes a `Watch`, which mends what has one reading and names the rest."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ..coincidences.pieces import by_run
from ..physics.detector import default_window_ps
from ..values.account import Account
from ..values.hits import Hits, from_columns, join_hits
from ..values.pairs import added
from ..values.scanner import Scanner
from .clock import LiveTime, trigger_window_ps, without_repeats
from .detector import DeadBlocks, crystals_of, lowest_energy_kev

HEAD_SINGLES, LONG_HEAD_SINGLES = 300_000, 2_000_000  # a stream's first are kept, and looked at whole
_SAMPLED, _LONGEST_STRIDE = 150_000, 256  # about so many singles are counted by block, each time that the scan doubles
_MEASURED = ("x_mm", "y_mm", "z_mm", "time_ps", "energy_kev", "crystal")


@dataclass
class Watch:
    scanner: Scanner
    where: str
    account: Account
    head_singles: int = LONG_HEAD_SINGLES  # whoever needs no more of them sets it to 0
    singles: int = 0
    singles_by_block: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # only with a dead time
    _runs: dict[int, LiveTime] = field(default_factory=dict)
    _head: list[Hits] = field(default_factory=list)
    _repeats: int = 0

    def __post_init__(self) -> None:
        self.dead_blocks = DeadBlocks(self.scanner)

    @property
    def head(self) -> Hits | None:
        """The first singles of the first run."""
        self._head = [join_hits(self._head)] if self._head else []
        return self._head[0] if self._head else None

    @property
    def intervals_ps(self) -> list[tuple[int, int]]:
        return [interval for run in self._runs.values() for interval in run.intervals_ps]

    @property
    def threshold_kev(self) -> float | None:
        return None if self.head is None else lowest_energy_kev(self.head.energy_kev[:HEAD_SINGLES])

    @property
    def live_s(self) -> float:
        return sum(last - first for first, last in self.intervals_ps) / 1e12

    def _see(self, hits: Hits) -> None:
        if self.singles < self.head_singles and len(self._runs) == 1:
            columns, wanted = hits.columns(), slice(self.head_singles - self.singles)
            self._head.append(from_columns({k: columns[k][wanted].copy() for k in _MEASURED if k in columns}))
        stride = min(1 + (self.singles + len(hits) // 4) // _SAMPLED, _LONGEST_STRIDE)
        sample = hits if self.scanner.dead_time_ns else hits[::stride]
        crystal = crystals_of(sample, self.scanner)
        self.dead_blocks.see(crystal, len(hits))
        if self.scanner.dead_time_ns:
            by_block = np.bincount(self.scanner.geometry.blocks(crystal[crystal >= 0]))
            self.singles_by_block = added(self.singles_by_block, by_block)
        self.singles += len(hits)

    def passed(self, blocks: Iterable[Hits]) -> Iterator[Hits]:
        """The same singles, without repeats."""
        for run, written in by_run(blocks):
            hits = without_repeats(written)
            self._repeats += len(written) - len(hits)
            self._runs.setdefault(run, LiveTime()).see(hits.time_ps)
            self._see(hits)
            yield hits
        self.dead_blocks.end_epoch()
        self.account.leave_out("a repeat of another row", self._repeats)
        if self._repeats:
            self.account.warn(
                f"{self.where}: {self._repeats:,} rows repeat another's time, place and energy, as when packets are "
                "sent twice, and were left out"
            )

    def report_clock(self) -> None:
        for run in self._runs.values():
            run.report(self.where, self.account)

    def report(self) -> None:
        """Once the stream has ended, and for a detector's raw singles."""
        self.report_clock()
        if self.head is not None and (near_ps := trigger_window_ps(self.head.time_ps, default_window_ps(self.scanner))):
            self.account.warn(
                f"{self.where}: hardly a single is further than {near_ps / 1000:.2g} ns from another, so a hardware "
                "trigger seems to have chosen them. The delayed windows then miss accidentals, and the losses to dead "
                "time and to the veto are too low; record all singles if the scanner can"
            )
        missed, blocks = self.dead_blocks.missed, self.dead_blocks.blocks
        if dead := np.count_nonzero(missed):
            places = "; ".join(
                str(np.rint(at).astype(int).tolist()) for at in blocks.centres_mm[np.flatnonzero(missed)[:3]]
            )
            when = "" if missed[missed > 0].min() > 0.99 * self.singles else " for all or part of the scan"
            self.account.warn(
                f"{self.where}: {dead:,} of the scanner's {np.count_nonzero(blocks.live_crystals):,} blocks give no "
                f"singles{when}, as those at {places} mm. Corrected images and the fraction take them as dead. If they "
                "are not, this is not the scanner that recorded the data"
            )
