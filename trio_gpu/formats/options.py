"""How to read a file, where the file itself does not say."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ..values.checks import one_of, whole_number
from ..values.errors import InputError
from ..values.findings import Accept, accepted_codes
from ..values.isotopes import as_isotope


@dataclass(frozen=True)
class ReadOptions:
    """Each is a flag of `trio reconstruct`, and a keyword of `EventReader`. See docs/formats.md."""

    units: str | Sequence[str] = ()
    columns: Mapping[str, str] = field(default_factory=dict)
    decimal: str | None = None
    encoding: str | None = None
    text_ids: bool = False
    tree: str | None = None
    ids: str = "auto"
    window_ps: float | None = None
    energy_window_kev: tuple[float, float] | None = None
    smear: bool = False
    seed: int = 0
    flip_tof: bool = False
    isotope: str | None = None
    accept: Accept = ()

    def __post_init__(self) -> None:
        as_isotope(self.isotope)
        accepted_codes(self.accept)
        one_of("ids", self.ids, ("auto", "shared", "per-file"))
        whole_number("seed", self.seed, 0)
        if self.decimal is not None:
            one_of("decimal", self.decimal, ("point", "comma"))
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, ValueError) as error:
            raise InputError(f"encoding {self.encoding!r} is unknown; try cp1251", "encoding") from error
        if self.window_ps is not None and not 0 < self.window_ps < math.inf:
            raise InputError(f"window_ps must be positive, not {self.window_ps}", "window_ps")
        if (window := self.energy_window_kev) is not None and not (len(window) == 2 and 0 <= window[0] < window[1]):
            raise InputError(f"energy_window_kev must be a low and a higher energy, not {window}", "energy_window_kev")
