"""One pass over the singles, which keeps only what does not grow with the scan."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..checks.detector import crystals_of
from ..physics.detector import default_window_ps
from ..values.hits import Hits
from ..values.scanner import Scanner
from .coincidences import Groups, across_and_adjacent, groups_of, joined

LOG_STEP, BINS = 0.016, 144  # of each crystal's spectrum, in the log of the energy: a factor of ten in all
_TOP = 2.1  # of its range, over the energy that only one coincident single in ten exceeds
_UNALIGNED_PS = 3000  # the window is wider by this, for clocks that are not yet aligned
_MOST_TRIPLES, _FOR_DEAD_TIME = 1_000_000, 1_000_000
_PER_CRYSTAL, _MOST_ACROSS = 40, (1_500_000, 12_000_000)


class Coincidences(NamedTuple):
    across: Groups
    adjacent: Groups
    triples: Groups


class Sorted(NamedTuple):
    hits: Hits
    crystal: np.ndarray
    by_crystal: np.ndarray
    coincidences: Coincidences


def sorted_out(hits: Hits, scanner: Scanner) -> Sorted:
    """Of singles in time order. The few coincidences that a block's ends cut are not used."""
    crystal, close = crystals_of(hits, scanner), np.diff(hits.time_ps) < default_window_ps(scanner) + _UNALIGNED_PS
    doubles, triples = (groups_of(size, close, crystal, hits.energy_kev, hits.time_ps) for size in (2, 3))
    by_crystal = np.bincount(crystal + 1, minlength=scanner.geometry.count + 1)[1:]
    return Sorted(hits, crystal, by_crystal, Coincidences(*across_and_adjacent(doubles, scanner.geometry), triples))


@dataclass
class Gathered:
    """Energies are in the data's own unit."""

    scanner: Scanner
    singles: int = 0
    timed_singles: int = 0  # those that came while there was room for their coincidences
    least_log: float = np.nan  # where the spectra begin
    _kept: list[Coincidences] = field(default_factory=list)
    _first: list[tuple[np.ndarray, ...]] = field(default_factory=list)

    def __post_init__(self) -> None:
        count = self.scanner.geometry.count
        self._room = int(np.clip(_PER_CRYSTAL * count, *_MOST_ACROSS))
        self._room_for_triples = _MOST_TRIPLES
        self.by_crystal = np.zeros(count, np.int64)
        self.spectra = np.zeros((count, BINS), np.float32)  # of the coincidences across the bore

    def add(self, block: Sorted) -> None:
        hits, found = block.hits, block.coincidences
        if self.singles < _FOR_DEAD_TIME:
            columns = block.crystal, hits.energy_kev, hits.time_ps
            self._first.append(tuple(each[: _FOR_DEAD_TIME - self.singles].copy() for each in columns))
        self.singles += len(hits)
        self.by_crystal += block.by_crystal
        self.add_to_spectra(found.across)
        if self._room > 0:
            self._kept.append(
                found if self._room_for_triples > 0 else found._replace(triples=joined([found.triples[:0]]))
            )
            self._room -= max(len(found.across), len(found.adjacent))
            self._room_for_triples -= len(found.triples)
            self.timed_singles += len(hits)

    def add_to_spectra(self, doubles: Groups) -> None:
        if np.isnan(self.least_log):
            if len(doubles) < 20:
                return
            self.least_log = float(np.log(_TOP * np.quantile(doubles.energy, 0.9))) - BINS * LOG_STEP
        place = (np.log(doubles.energy.ravel()) - np.float32(self.least_log)) / np.float32(LOG_STEP)
        flat = doubles.crystal.ravel().astype(np.int64) * BINS + place.astype(np.int32)
        np.add.at(self.spectra.reshape(-1), flat[(place >= 0) & (place < BINS)], np.float32(1))

    def coincidences(self) -> Coincidences:
        self._kept = [Coincidences(*(joined(list(parts)) for parts in zip(*self._kept, strict=True)))]
        return self._kept[0]

    def first_singles(self) -> list[np.ndarray]:
        """Their crystals, energies and times."""
        columns = [np.concatenate(column) for column in zip(*self._first, strict=True)]
        return [column[columns[0] >= 0] for column in columns]
