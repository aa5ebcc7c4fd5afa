"""The checks of one stream of singles, each made as soon as enough of them have come."""

from dataclasses import dataclass, field

from ..calibration.need import Response, response_of
from ..checks.spectrum import partner_spectrum
from ..checks.watch import HEAD_SINGLES, LONG_HEAD_SINGLES
from ..fit.singles import misfits
from ..values.account import CALIBRATE
from ..values.errors import InputError
from ..values.hits import Hits
from ..values.pairs import SideData
from ..values.scanner import ELECTRON_KEV
from .reading import Reading
from .streams import SinglesStream

_HIGHEST_THRESHOLD_KEV = 350


@dataclass
class SinglesJudge:
    """It judges the response by the stream's short head, and by its long one if it `looks_closely` or is in doubt."""

    stream: SinglesStream
    reading: Reading
    needs_triples: bool
    looks_closely: bool
    response: Response = field(default_factory=Response)
    no_triples: str = ""  # why the singles can hold none
    _misfits: list[str] | None = None
    _due: float = HEAD_SINGLES

    def see(self, hits: Hits) -> None:
        if self._misfits is None:
            self._misfits = misfits(hits, self.reading.scanner)
            if self._misfits:
                self._warn(f"the singles do not fit the scanner: {'; '.join(self._misfits)}")
        if self.stream.watch.singles >= self._due:
            self._judge(ended=False)

    def end(self, side: SideData) -> None:
        """Also enters in the side data what the images need to know of the stream."""
        watch = self.stream.watch
        self._judge(ended=True)
        side.intervals_ps += watch.intervals_ps
        side.add_by_block(watch.singles_by_block, watch.dead_blocks.missed)
        if self.stream.raw and not self._misfits:
            watch.report()
            if side.most_pairs and watch.head is not None and self.stream.grouping.are_as_recorded:
                side.add_spectrum(partner_spectrum(watch.head[: 2 * HEAD_SINGLES], self.reading.scanner))

    def _warn(self, text: str) -> None:
        self.reading.account.warn(f"{self.stream.where}: {text}")

    def _judge(self, ended: bool) -> None:
        watch, is_first = self.stream.watch, self._due == HEAD_SINGLES
        if self._due == float("inf") or self._misfits or not self.stream.raw or watch.head is None:
            return
        self._due, watch.head_singles = float("inf"), 0
        if is_first:
            self._judge_threshold(watch.threshold_kev)
        if not self.stream.grouping.are_as_recorded:
            return
        if is_first and not self.looks_closely:
            self.response = response_of(watch.head[:HEAD_SINGLES], self.reading.scanner)
        if not is_first or self.looks_closely or (self.response.in_doubt and not self.response.flaws):
            if not ended and watch.singles < LONG_HEAD_SINGLES:
                self._due = watch.head_singles = LONG_HEAD_SINGLES
                return
            self.response = response_of(watch.head, self.reading.scanner)
        if self.response.flaws:
            self._warn(
                f"the scanner needs calibrating: {'; '.join(self.response.flaws)}. Vertices, images and the fraction "
                f"will be wrong until you {CALIBRATE}, and pass the scanner that it writes"
            )

    def _judge_threshold(self, threshold_kev: float | None) -> None:
        if threshold_kev and _HIGHEST_THRESHOLD_KEV < threshold_kev < ELECTRON_KEV:
            self.no_triples = (
                f"{self.stream.where}: no triples: the singles begin at {threshold_kev:.0f} keV, but the softest of "
                "three photons has at most 341 keV. Record with a lower threshold, and no clinical energy window"
            )
            if self.needs_triples:
                raise InputError(self.no_triples, "body")
        self.reading.take_threshold(threshold_kev, self.stream)
