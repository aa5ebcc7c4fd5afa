"""What a run read, left out and found."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .events import Events
from .vertices import Vertices


@dataclass
class Account:
    """`left_out` counts rows by reason, and `statuses` counts vertices by name.

    `rows_used` went into triples: with `left_out`, they add up to `rows_read`. `warnings` are those of the
    `notes` that say that something looks wrong.
    """

    rows_read: int = 0
    triples: int = 0
    left_out: Counter[str] = field(default_factory=Counter)
    statuses: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    error_sum_mm: float = 0.0
    with_truth: int = 0
    warnings: list[str] = field(default_factory=list)
    rows_used: int = 0

    @property
    def mean_error_mm(self) -> float | None:
        """Over the good vertices whose truth is known."""
        return self.error_sum_mm / self.with_truth if self.with_truth else None

    def leave_out(self, reason: str, rows: Any) -> None:
        if rows:
            self.left_out[reason] += int(rows)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        self.note(text)
        if text not in self.warnings:
            self.warnings.append(text)

    def count(self, events: Events, vertices: Vertices) -> None:
        self.statuses.update(vertices.counts())
        if (truth := events.true_position_mm) is not None:
            with np.errstate(all="ignore"):
                miss = vertices.position_mm - truth
                error = np.sqrt(np.einsum("ij,ij->i", miss, miss))
            known = (vertices.status == 0) & np.isfinite(error)
            self.error_sum_mm += float(error[known].sum())
            self.with_truth += int(known.sum())

    def add(self, other: "Account") -> None:
        for name in ("rows_read", "rows_used", "triples", "left_out", "statuses", "error_sum_mm", "with_truth"):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        for text in other.notes:
            (self.warn if text in other.warnings else self.note)(text)

    def held(self) -> str:
        """What the input held, for a message that there are no triples."""
        reasons = [f"{rows:,} rows: {reason}" for reason, rows in self.left_out.most_common()]
        return "; ".join([f"it held {self.rows_read:,} rows", *reasons, *self.notes])

    def __str__(self) -> str:
        lines = [f"rows read: {self.rows_read:,}", f"triples formed: {self.triples:,}"]
        if self.rows_used not in (0, self.triples, 3 * self.triples):
            lines.append(f"rows in those triples: {self.rows_used:,}")
        lines += [f"left out: {rows:,} rows: {reason}" for reason, rows in self.left_out.most_common()]
        if not self.left_out:
            lines.append("left out: nothing")
        lines.append("vertices: " + (", ".join(f"{n:,} {name}" for name, n in self.statuses.most_common()) or "none"))
        if self.mean_error_mm is not None:
            lines.append(f"mean error: {self.mean_error_mm:.2f} mm over {self.with_truth:,} good vertices")
        return "\n".join(lines + [f"{'warning' if text in self.warnings else 'note'}: {text}" for text in self.notes])
