"""What a check found, and the error by which it refuses a result."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from .codes import KINDS, Outcome, Results
from .errors import InputError

Accept = str | Sequence[str]  # codes, in a list or joined by commas


def _plain(value: Any) -> Any:
    """JSON has neither NumPy's numbers nor NaN."""
    if isinstance(value, numbers.Real) and not isinstance(value, int):
        return float(value) if math.isfinite(value) else None
    return value


@dataclass(frozen=True)
class Finding:
    """One thing that a check found. docs/findings.md lists the codes.

    `text` says what was seen, `advice` what mends it, and `values` holds its figures by name. It is `accepted` if it
    would have refused this result, and `inherited` if the input was stored with it.
    """

    code: str
    text: str
    advice: str = ""
    values: Mapping[str, Any] = field(default_factory=dict, compare=False)
    accepted: bool = field(default=False, compare=False)
    inherited: bool = field(default=False, compare=False)

    @property
    def outcome(self) -> Outcome:
        """One of "corrected", "harmless" and "refused". The last stops only the results that it would spoil."""
        return KINDS[self.code].outcome

    @property
    def is_warning(self) -> bool:
        return self.accepted or KINDS[self.code].shown_as == "warning"

    @property
    def is_routine(self) -> bool:
        return not self.accepted and KINDS[self.code].shown_as == "routine"

    @property
    def message(self) -> str:
        """The text and the advice."""
        if not self.advice:
            return self.text
        return f"{self.text}{'. ' if self.advice[0].isupper() else '; '}{self.advice}"

    def __str__(self) -> str:
        if self.is_routine:
            return self.message
        return f"{self.message} [{self.code}{', accepted' if self.accepted else ''}]"

    def of(self, subject: str) -> "Finding":
        """Return the same finding, with these words before its text."""
        return replace(self, text=f"{subject} {self.text}")

    def stored(self) -> dict[str, Any]:
        """Return it as JSON can hold it."""
        values = {name: _plain(value) for name, value in self.values.items()}
        return vars(self) | {"values": values, "outcome": self.outcome}


class RefusedError(InputError):
    """The result would be wrong, for the cause that `finding` names. `accept` with its code gives it all the same."""

    def __init__(self, finding: Finding) -> None:
        super().__init__(f"{finding.message}; --accept {finding.code} gives the result all the same", "accept")
        self.finding = finding

    def __reduce__(self) -> tuple[Any, ...]:
        return RefusedError, (self.finding,)


def accepted_codes(accept: Accept) -> frozenset[str]:
    """Return the codes that a caller accepts, once each is known to exist."""
    given = [accept] if isinstance(accept, str) else list(accept)
    codes = frozenset(code.strip() for each in given for code in str(each).split(",") if code.strip())
    if unknown := codes - KINDS.keys():
        cause = f"{min(unknown)!r:.80} is not the code of a finding"
        raise InputError(f"{cause}; a refusal gives its code, and docs/findings.md lists them all", "accept")
    return codes


def passed(finding: Finding, results: Results, accept: frozenset[str]) -> Finding:
    """Return the finding, marked as accepted if it spoils these results. Raise `RefusedError` unless it is accepted."""
    if not KINDS[finding.code].spoils & results:
        return finding
    if finding.code not in accept:
        raise RefusedError(finding)
    return replace(finding, accepted=True)


def warnings_in(findings: Iterable[Finding]) -> tuple[str, ...]:
    return tuple(str(finding) for finding in findings if finding.is_warning)
