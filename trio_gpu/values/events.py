"""A batch of three-photon events, with the labels that travel beside it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from .findings import Finding, warnings_in
from .presets import scanner_name
from .rows import Tabular, join_labels, labels_at, row_choice
from .scanner import Scanner

TRUTH = ("true_x_mm", "true_y_mm", "true_z_mm")


class Kind(IntEnum):
    """The values of the `true_kind` column."""

    TRUE = 0
    ACCIDENTAL = 1
    TWO_PHOTON = 2
    SCATTERED = 3
    INTRINSIC = 4


@dataclass(frozen=True, eq=False, repr=False)
class Events(Tabular):
    """`reconstruct(events)` takes it. A slice gives a view; a mask or indices give a copy.

    `labels` holds the columns that pass through to the result: NumPy arrays, or Arrow arrays for
    text and for integers with gaps. `time_step_ps` is each event's clock step, where its file
    stored times more coarsely than `times_ps` shows. `raw` says that they are a detector's raw view.
    """

    positions_mm: np.ndarray  # (N, 3, 3)
    times_ps: np.ndarray  # (N, 3)
    energies_kev: np.ndarray  # (N, 3)
    labels: dict[str, Any] = field(default_factory=dict)
    time_step_ps: np.ndarray | None = None
    scanner: Scanner | None = None
    threshold_kev: float | None = None
    raw: bool = False
    findings: tuple[Finding, ...] = ()

    @property
    def warnings(self) -> tuple[str, ...]:
        """The findings that say that something looks wrong, as sentences."""
        return warnings_in(self.findings)

    def __len__(self) -> int:
        return len(self.times_ps)

    def __getitem__(self, rows: Any) -> "Events":
        rows = row_choice(rows, len(self))
        positions, times, energies = (array[rows] for array in self.arrays)
        step = None if self.time_step_ps is None else self.time_step_ps[rows]
        return self.with_rows(positions, times, energies, labels_at(self.labels, rows), step)

    def __repr__(self) -> str:
        about = [f"{len(self):,} triples", scanner_name(self.scanner)]
        about += [f"labels {', '.join(self.labels)}"] * bool(self.labels)
        return f"<Events: {'; '.join(about)}>"

    def with_rows(
        self, positions: np.ndarray, times: np.ndarray, energies: np.ndarray, labels: dict[str, Any], step: Any
    ) -> "Events":
        """Other triples of the same origin."""
        return Events(
            positions, times, energies, labels, step, self.scanner, self.threshold_kev, self.raw, self.findings
        )

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.positions_mm, self.times_ps, self.energies_kev

    @property
    def true_position_mm(self) -> np.ndarray | None:
        """The true vertices, (N, 3), if they are known."""
        if not all(name in self.labels for name in TRUTH):
            return None
        return np.column_stack([self.labels[name] for name in TRUTH])


def no_events() -> Events:
    return Events(np.empty((0, 3, 3)), np.empty((0, 3)), np.empty((0, 3)))


def split(chunks: Iterable[Events], size: int) -> Iterator[Events]:
    for chunk in chunks:
        for start in range(0, len(chunk), size):
            yield chunk[start : start + size] if len(chunk) > size else chunk


def concatenate(chunks: Iterable[Events]) -> Events:
    parts = list(chunks)
    if len(parts) <= 1:
        return parts[0] if parts else no_events()
    positions, times, energies = map(np.concatenate, zip(*(part.arrays for part in parts), strict=True))
    labels = join_labels([part.labels for part in parts], list(map(len, parts)))
    steps = None
    if any(part.time_step_ps is not None for part in parts):
        steps = np.concatenate([np.zeros(len(p)) if p.time_step_ps is None else p.time_step_ps for p in parts])
    return parts[0].with_rows(positions, times, energies, labels, steps)
