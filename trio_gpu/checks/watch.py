"""Every stream of singles passes a `Watch`, which mends what has one reading and names the rest."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ..coincidences.pieces import by_run
from ..physics.detector import default_window_ps
from ..values.account import Account
from ..values.hits import Hits, from_columns
from ..values.pairs import added
from ..values.scanner import Scanner
from ..values.state import Backlog
from .clock import LiveTime, trigger_window_ps, without_repeats
from .detector import DeadBlocks, crystals_of, lowest_energy_kev

HEAD_SINGLES, LONG_HEAD_SINGLES = 300_000, 2_000_000  # a stream's first are kept, and looked at whole
_SAMPLED, _LONGEST_STRIDE = 150_000, 256  # about so many singles are counted by block, each time that the scan doubles
_SAMPLED_IN_SEGMENT, _LONGEST_SEGMENT = 30_000, 1 << 18
_MEASURED = ("x_mm", "y_mm", "z_mm", "time_ps", "energy_kev", "crystal")


def _measured(hits: Hits, rows: slice) -> Hits:
    """A strided sample is copied, so that it does not keep its block in memory."""
    columns = hits.columns()
    return from_columns({name: np.ascontiguousarray(columns[name][rows]) for name in _MEASURED if name in columns})


@dataclass
class Watch:
    """It looks at the singles in segments of its own, so that what it finds does not depend on the blocks."""

    scanner: Scanner
    where: str
    account: Account
    head_singles: int = LONG_HEAD_SINGLES  # whoever needs no more of them sets it to 0
    singles: int = 0
    singles_by_block: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # only with a dead time
    _run: int | None = None
    _live: LiveTime = field(default_factory=LiveTime)  # of that run
    _earlier_runs: list[list[list[int]]] = field(default_factory=list)  # their stretches
    _head: Backlog = field(default_factory=Backlog)
    _segment_ps: Backlog = field(default_factory=Backlog)
    _sample: Backlog = field(default_factory=Backlog)  # it waits until it is worth finding its crystals
    _sampled_from: int = 0  # so many singles
    _repeats: int = 0

    KEPT = (
        *("head_singles", "singles", "singles_by_block", "dead_blocks"),
        *("_run", "_live", "_earlier_runs", "_head", "_segment_ps", "_sample", "_sampled_from", "_repeats"),
    )

    def __post_init__(self) -> None:
        self.dead_blocks = DeadBlocks(self.scanner)

    @property
    def head(self) -> Hits | None:
        """The first singles of the first run."""
        return self._head.joined() if self._head else None

    def forget_head(self) -> None:
        self.head_singles, self._head = 0, Backlog()

    @property
    def _runs(self) -> list[LiveTime]:
        return [*map(LiveTime, self._earlier_runs), self._live]

    @property
    def intervals_ps(self) -> list[tuple[int, int]]:
        return [interval for run in self._runs for interval in run.intervals_ps]

    @property
    def threshold_kev(self) -> float | None:
        return None if self.head is None else lowest_energy_kev(self.head.energy_kev[:HEAD_SINGLES])

    @property
    def live_s(self) -> float:
        """So far."""
        unjudged_ps = int(self._segment_ps[-1][-1]) - int(self._segment_ps[0][0]) if self._segment_ps else 0
        return (sum(last - first for first, last in self.intervals_ps) + unjudged_ps) / 1e12

    def _count_sample(self) -> None:
        if self._sample.rows:
            self.dead_blocks.see(crystals_of(self._sample.taken(), self.scanner), self._sampled_from)
            self._sampled_from = 0

    def _end_segment(self) -> None:
        if self._segment_ps:
            self._live.see(self._segment_ps.taken())
        if self._sample.rows >= _SAMPLED_IN_SEGMENT // 3:
            self._count_sample()
        if self.dead_blocks.has_enough:
            self.dead_blocks.end_epoch()

    def _count_by_block(self, hits: Hits, sample: slice) -> None:
        if not self.scanner.dead_time_ns:
            self._sampled_from += len(hits)
            return self._sample.append(_measured(hits, sample))
        crystal = crystals_of(hits, self.scanner)
        self.dead_blocks.see(crystal, len(hits))
        by_block = np.bincount(self.scanner.geometry.blocks(crystal[crystal >= 0]))
        self.singles_by_block = added(self.singles_by_block, by_block)

    def _see(self, hits: Hits) -> None:
        if self.singles < self.head_singles and not self._earlier_runs:
            self._head.append(_measured(hits, slice(self.head_singles - self.singles)))
        while len(hits):
            seen = self._segment_ps.rows
            stride = min(1 + (self.singles - seen) // _SAMPLED, _LONGEST_STRIDE)
            room = max(min(_SAMPLED_IN_SEGMENT * stride, _LONGEST_SEGMENT) - seen, 1)
            part, hits = hits[:room], hits[room:]
            self._count_by_block(part, slice(-seen % stride, None, stride))
            self._segment_ps.append(part.time_ps)
            self.singles += len(part)
            if len(part) == room:
                self._end_segment()

    def push(self, blocks: Iterable[Hits], ends: bool) -> Iterator[Hits]:
        """The same singles, without repeats."""
        for run, written in by_run(blocks):
            if self._run not in (None, run):
                self._end_segment()
                self._earlier_runs, self._live = [*self._earlier_runs, self._live.stretches], LiveTime()
            self._run, hits = run, without_repeats(written)
            self._repeats += len(written) - len(hits)
            self._see(hits)
            yield hits
        if ends:
            self._end_segment()
            self._count_sample()
            self.dead_blocks.end_epoch()

    def report_repeats(self) -> None:
        self.account.leave_out("a repeat of another row", self._repeats)
        if self._repeats:
            self.account.find(
                "repeated-rows",
                f"{self.where}: {self._repeats:,} rows repeat another's time, place and energy, as when packets are "
                "sent twice, and were left out",
            )

    def report_clock(self) -> None:
        for run in self._runs:
            run.report(self.where, self.account)

    def report_trigger(self) -> None:
        if self.head is not None and (near_ps := trigger_window_ps(self.head.time_ps, default_window_ps(self.scanner))):
            self.account.find(
                "trigger",
                f"{self.where}: hardly a single is further than {near_ps / 1000:.2g} ns from another, so a hardware "
                "trigger seems to have chosen them. The delayed windows then miss accidentals, and the losses to dead "
                "time and to the veto are too low",
                "record all singles if the scanner can",
            )

    def report_dead_blocks(self) -> None:
        missed, blocks = self.dead_blocks.missed, self.dead_blocks.blocks
        if dead := np.count_nonzero(missed):
            places = "; ".join(
                str(np.rint(at).astype(int).tolist()) for at in blocks.centres_mm[np.flatnonzero(missed)[:3]]
            )
            when = "" if missed[missed > 0].min() > 0.99 * self.singles else " for all or part of the scan"
            self.account.find(
                "dead-blocks",
                f"{self.where}: {dead:,} of the scanner's {np.count_nonzero(blocks.live_crystals):,} blocks give no "
                f"singles{when}, as those at {places} mm. Corrected images and the fraction take them as dead. If they "
                "are not, this is not the scanner that recorded the data",
            )
