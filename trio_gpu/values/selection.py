"""The limits by which true three-photon decays are told from what imitates them."""

import numbers
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from .errors import InputError

SELECTIONS = ("standard", "none")


@dataclass(frozen=True)
class Selection:
    """The standard selection, with some limits changed. One that is left out follows from the scanner.

    docs/selection.md describes each.
    """

    window_ps: float | None = None
    highest_kev: float | None = None
    apart_mm: float | None = None
    near_ps: float | None = None
    slack_ps: float | None = None
    pair_kev: float | None = None
    sum_kev: float | None = None
    min_probability: float | None = None
    clear_mm: float | None = None
    peak_low_kev: float | None = None
    peak_high_kev: float | None = None
    bend_deg: float | None = None
    longest_life_ps: float | None = None

    def __post_init__(self) -> None:
        for name, value in self.limits().items():
            high = 1 if name == "min_probability" else 1e9
            if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < high:
                raise InputError(f"select: {name} must be at least 0 and below {high:g}, not {value!r}", "select")
            object.__setattr__(self, name, float(value))

    def limits(self) -> dict[str, float]:
        """Those that are set."""
        return {name: value for name, value in asdict(self).items() if value is not None}

    def with_limits(self, **limits: float | None) -> "Selection":
        return replace(self, **{name: value for name, value in limits.items() if value is not None})


SelectLike = str | Selection | Mapping[str, Any]


def as_selection(select: SelectLike) -> Selection | None:
    """From "standard", "none", a `Selection`, or its limits by name."""
    if isinstance(select, Selection):
        return select
    if isinstance(select, Mapping):
        known = [field.name for field in fields(Selection)]
        if unknown := [name for name in select if name not in known]:
            raise InputError(f"select: unknown limit {unknown[0]!r}; the limits are {', '.join(known)}", "select")
        return Selection(**select)
    if not isinstance(select, str) or select not in SELECTIONS:
        raise InputError(f"select must be one of {', '.join(SELECTIONS)}, not {select!r}", "select")
    return Selection() if select == "standard" else None
