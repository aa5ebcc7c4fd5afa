"""The result of a reconstruction."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import numpy as np

from .findings import Finding, warnings_in
from .presets import scanner_name
from .rows import Tabular, join_labels, labels_at, row_choice
from .scanner import Scanner
from .selection import Selection

ARRAYS = ("position_mm", "time_ps", "covariance_mm2", "chi2", "status")
NO_TIME = np.iinfo(np.int64).min


class Status(IntEnum):
    """What became of an event. From OUTSIDE_SCANNER on there is a position, but not one to trust."""

    OK = 0
    NOT_FINITE = 1
    NONPOSITIVE_ENERGY = 2
    COINCIDENT_HITS = 3
    COLLINEAR_HITS = 4
    ENERGY_LOOKS_LIKE_MEV = 5
    TIMES_TOO_COARSE = 6
    NO_SOLUTION = 7
    OUTSIDE_SCANNER = 8
    NOT_CONVERGED = 9
    SPURIOUS = 10
    ILL_CONDITIONED = 11
    PROMPT_PHOTON = 12
    SPLIT_PHOTON = 13
    TIMES_APART = 14
    PAIR_WITH_STRAY = 15
    IN_CRYSTAL = 16


def count_statuses(status: np.ndarray) -> dict[str, int]:
    """The number of events of each status that occurs, by lower-case name."""
    status = status.get() if hasattr(status, "get") else status
    others = status[status != 0]
    counts = np.bincount(others, minlength=len(Status)).tolist()
    counts[Status.OK] = len(status) - len(others)
    return {code.name.lower(): counts[code] for code in Status if counts[code]}


@dataclass(frozen=True, eq=False, repr=False)
class Vertices(Tabular):
    """One result per event, in input order. A slice, a mask or indices choose some.

    Where there is no vertex the numbers are NaN. `time_ps` is on the input's clock: float64 for
    floating-point times, and int64 for integer times, where the least int64 stands for NaN.
    """

    position_mm: np.ndarray  # (N, 3) float32
    time_ps: np.ndarray  # (N,)
    covariance_mm2: np.ndarray  # (N, 3, 3) float32
    chi2: np.ndarray  # (N,) float32
    status: np.ndarray  # (N,) uint8
    backend: str = ""
    scanner: Scanner | None = None
    method: str = "trio"
    selection: Selection | None = None
    min_probability: float | None = None
    threshold_kev: float | None = None
    labels: dict[str, Any] = field(default_factory=dict)  # the events'
    findings: tuple[Finding, ...] = ()
    block_readout: bool = False  # their hits were fitted as a real detector's
    isotope: str | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        """The findings that say that something looks wrong, as sentences."""
        return warnings_in(self.findings)

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, rows: Any) -> "Vertices":
        rows = row_choice(rows, len(self))
        return replace(
            self, **{name: getattr(self, name)[rows] for name in ARRAYS}, labels=labels_at(self.labels, rows)
        )

    def __repr__(self) -> str:
        counts = ", ".join(f"{count:,} {name}" for name, count in self.counts().items()) or "none"
        chi2 = self.chi2[:: 1 + len(self) // 100_000]
        chi2 = chi2.get() if hasattr(chi2, "get") else chi2
        fit = f"; median chi2 {np.median(chi2[np.isfinite(chi2)]):.1f}" if np.isfinite(chi2).any() else ""
        about = f"<Vertices of {len(self):,} events: {counts}{fit}; {self.method}; {scanner_name(self.scanner)}>"
        return "\n".join([about, *(f"warning: {text}" for text in self.warnings)])

    def counts(self) -> dict[str, int]:
        """The number of events of each status that occurs, by lower-case name."""
        return count_statuses(self.status)


def arrays_of(vertices: Vertices) -> tuple[np.ndarray, ...]:
    return vertices.position_mm, vertices.time_ps, vertices.covariance_mm2, vertices.chi2, vertices.status


def result_layout(integer_times: bool) -> list[tuple[tuple[int, ...], type]]:
    """One event's shape and type in each of the five result arrays."""
    clock = np.int64 if integer_times else np.float64
    return [((3,), np.float32), ((), clock), ((3, 3), np.float32), ((), np.float32), ((), np.uint8)]


def join(parts: list[Vertices]) -> Vertices:
    arrays: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in ARRAYS}
    labels = join_labels([part.labels for part in parts], list(map(len, parts)))
    backend = "+".join(sorted({name for part in parts for name in part.backend.split("+")}))
    first_with_any = next((part.findings for part in parts if part.warnings), parts[0].findings)
    return replace(parts[0], **arrays, backend=backend, labels=labels, findings=first_with_any)
