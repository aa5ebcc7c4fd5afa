"""What a run read, left out and found."""

import os
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from .codes import OF_THE_SCANNER, Results
from .events import Events
from .findings import Accept, Finding, accepted_codes, passed, warnings_in
from .stored_findings import findings_in, from_entries
from .vertices import Vertices

CHI2_EDGES = np.linspace(0, 20, 41)
_CUT_FLOW = ("prompt_photon", "split_photon", "times_apart", "pair_with_stray", "spurious", "in_crystal")


@dataclass
class Account:
    """`left_out` counts rows by reason, and `statuses` counts vertices by name.

    `rows_used` went into triples: with `left_out`, they add up to `rows_read`. `findings` is all that the checks found.
    `chi2_counts` is a histogram in steps of 0.5, whose last bin holds all from 20 on. The fields from `singles` on are
    the sorter's: `rejected` counts its candidates by the first rule that they broke, and `accidentals` is the delayed
    windows' estimate among the good triples.
    """

    rows_read: int = 0
    triples: int = 0
    left_out: Counter[str] = field(default_factory=Counter)
    statuses: Counter[str] = field(default_factory=Counter)
    findings: list[Finding] = field(default_factory=list)
    error_sum_mm: float = 0.0
    with_truth: int = 0
    rows_used: int = 0
    chi2_counts: list[int] = field(default_factory=lambda: [0] * len(CHI2_EDGES))
    singles: int = 0
    duration_s: float = 0.0
    rejected: Counter[str] = field(default_factory=Counter)
    accidentals: float = 0.0
    pairs: int = 0
    delayed_pairs: int = 0

    def __post_init__(self) -> None:
        self._results, self._accept = Results.NONE, frozenset[str]()
        self._folders: re.Pattern[str] | None = None

    @property
    def KEPT(self) -> tuple[str, ...]:
        return (*(each.name for each in fields(self) if each.name != "findings"), "_findings")

    @property
    def _findings(self) -> list[dict[str, Any]]:
        return [finding.stored() for finding in self.findings]

    @_findings.setter
    def _findings(self, stored: list[dict[str, Any]]) -> None:
        self.findings = list(from_entries(stored))

    def stored(self) -> dict[str, Any]:
        """Return its fields as JSON can hold them, and its `notes` and `warnings`."""
        counts = {each.name: getattr(self, each.name) for each in fields(self)}
        return counts | {"findings": self._findings, "notes": self.notes, "warnings": self.warnings}

    @property
    def warnings(self) -> list[str]:
        """The findings that say that something looks wrong, as sentences."""
        return list(warnings_in(self.findings))

    @property
    def notes(self) -> list[str]:
        """All the findings, as sentences."""
        return list(map(str, self.findings))

    @property
    def mean_error_mm(self) -> float | None:
        """Over the good vertices whose truth is known."""
        return self.error_sum_mm / self.with_truth if self.with_truth else None

    @property
    def median_chi2(self) -> float | None:
        """Infinite if it is over 20."""
        below = np.concatenate([[0], np.cumsum(self.chi2_counts)])
        return float(np.interp(below[-1] / 2, below[:-1], CHI2_EDGES, right=np.inf)) if below[-1] else None

    @property
    def cut_flow(self) -> dict[str, int]:
        """The sorter's rejections, in the order of its rules."""
        return {name: self.rejected[name] for name in (*_CUT_FLOW, *sorted(self.rejected)) if self.singles}

    def leave_out(self, reason: str, rows: Any) -> None:
        if rows:
            self.left_out[reason] += int(rows)

    def guard(self, results: Results, accept: Accept = ()) -> None:
        """Raise `RefusedError` for any finding that spoils these results, whether it is here already or comes later."""
        self._results, self._accept = self._results | results, self._accept | accepted_codes(accept)
        self.findings[:] = [passed(finding, self._results, self._accept) for finding in self.findings]

    def on_trial(self) -> "Account":
        """Return an empty account that refuses what this one would, for a check that is made again later."""
        trial = Account()
        trial.guard(self._results, sorted(self._accept))
        return trial

    def hide_folders_of(self, paths: Iterable[Path]) -> None:
        """Findings are stored with results, and a folder may bear a patient's name."""
        folders = sorted({f"{path.parent}{os.sep}" for path in paths if path.parent.name}, key=len, reverse=True)
        if folders:
            self._folders = re.compile(rf"(?<!\S)({'|'.join(map(re.escape, folders))})")

    def enter(self, *findings: Finding) -> None:
        for finding in findings:
            text = self._folders.sub("", finding.text) if self._folders else finding.text
            finding = replace(finding, text=text.encode(errors="replace").decode())  # a file's name may be no UTF-8
            if finding not in self.findings:
                self.findings.append(passed(finding, self._results, self._accept))

    def find(self, code: str, text: str, advice: str = "", **values: Any) -> None:
        self.enter(Finding(code, text, advice, values))

    def note(self, text: str, **values: Any) -> None:
        """Enter what was done as a matter of routine."""
        self.find("routine", text, **values)

    def has(self, *codes: str) -> bool:
        return any(finding.code in codes for finding in self.findings)

    def count_chi2(self, chi2: np.ndarray) -> None:
        bins = np.fmin(2 * np.abs(chi2), np.float32(len(CHI2_EDGES) - 1)).astype(np.intp)
        counts = np.bincount(bins, minlength=len(CHI2_EDGES))
        counts[-1] -= np.isnan(chi2).sum()
        self.chi2_counts = (counts + self.chi2_counts).tolist()

    def count(self, events: Events, vertices: Vertices) -> None:
        self.statuses.update(vertices.counts())
        self.count_chi2(vertices.chi2)
        if (truth := events.true_position_mm) is not None:
            with np.errstate(all="ignore"):
                miss = vertices.position_mm - truth
                error = np.sqrt(np.einsum("ij,ij->i", miss, miss))
            known = (vertices.status == 0) & np.isfinite(error)
            self.error_sum_mm += float(error[known].sum())
            self.with_truth += int(known.sum())

    def add(self, other: "Account") -> None:
        for name in (each.name for each in fields(self)):
            mine, theirs = getattr(self, name), getattr(other, name)
            if isinstance(mine, Counter):
                mine.update(theirs)
            elif not isinstance(mine, list):
                setattr(self, name, mine + theirs)
        self.chi2_counts = [a + b for a, b in zip(self.chi2_counts, other.chi2_counts, strict=True)]
        self.enter(*other.findings)

    def held(self) -> str:
        """What the input held, for a message that there are no triples."""
        reasons = [f"{rows:,} rows: {reason}" for reason, rows in (+self.left_out).most_common()]
        notes = [each.message for each in self.findings if not (each.is_warning or each.code in OF_THE_SCANNER)]
        return "; ".join(
            [f"it held {self.rows_read:,} rows", *self.warnings, *reasons, *self._sorter_lines()[1:2], *notes]
        )

    def _sorter_lines(self) -> list[str]:
        if not self.singles:
            return []
        rate = f", which is {self.singles / self.duration_s / 1e6:.4g} M a second" if self.duration_s else ""
        flow = ", ".join(f"{count:,} {name}" for name, count in self.cut_flow.items())
        share = f", which is {max(self.accidentals, 0) / self.triples:.1%} of the good triples" if self.triples else ""
        lines = [
            f"singles: {self.singles:,} in a duration of {self.duration_s:.4g} s{rate}",
            f"candidates rejected: {flow}",
            f"accidentals, estimated from delayed windows: {max(self.accidentals, 0):,.0f}{share}",
        ]
        if self.pairs:
            lines.append(
                f"photopeak pairs: {self.pairs:,}, of which an estimated {self.delayed_pairs:,} are accidental"
            )
        return lines

    def count_lines(self) -> list[str]:
        """Return what was read, left out and fitted, in words."""
        lines = [f"rows read: {self.rows_read:,}", *self._sorter_lines(), f"triples formed: {self.triples:,}"]
        if self.rows_used not in (0, self.triples, 3 * self.triples):
            lines.append(f"rows in those triples: {self.rows_used:,}")
        lines += [f"left out: {rows:,} rows: {reason}" for reason, rows in (+self.left_out).most_common()]
        if not self.left_out:
            lines.append("left out: nothing")
        lines.append("vertices: " + (", ".join(f"{n:,} {name}" for name, n in self.statuses.most_common()) or "none"))
        if (median := self.median_chi2) is not None:
            shown = "over 20" if np.isinf(median) else f"{median:.1f}"
            lines.append(f"fit: median chi2 {shown}; TRIO gives 2.4 for true triples")
        if self.mean_error_mm is not None:
            lines.append(f"mean error: {self.mean_error_mm:.2f} mm over {self.with_truth:,} good vertices")
        return lines

    def note_lines(self, routine: bool = True) -> list[str]:
        """Return the findings that are no warnings, with or without the routine ones."""
        return [f"note: {each}" for each in self.findings if not each.is_warning and (routine or not each.is_routine)]

    def summary(self) -> str:
        """All but the warnings."""
        return "\n".join(self.count_lines() + self.note_lines())

    def __str__(self) -> str:
        return "\n".join([self.summary(), *(f"warning: {text}" for text in self.warnings)])


def account_from(stored: dict[str, Any]) -> Account:
    """Return the account that `Account.stored` gave, in this release or an earlier one."""
    values = {name: value for name, value in stored.items() if name not in ("findings", "notes", "warnings")}
    counters: dict[str, Any] = {name: Counter(value) for name, value in values.items() if isinstance(value, dict)}
    return Account(**(values | counters), findings=list(findings_in(stored)))
