"""What each reader of scanner files takes, and what it gives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...values.encoding import decode
from ...values.errors import InputError
from ...values.geometry.crystals import CENTRE, DEPTH_AXIS, check_count
from ..containers.limits import Limits


@dataclass(frozen=True)
class ScannerFile:
    """`beside` opens a file that this one names. For an upload it gives another upload, and never a path's file."""

    name: str
    content: IO[bytes]
    beside: Callable[[str], "ScannerFile | None"]
    limits: Limits = field(default_factory=Limits)

    def read(self, most: int = -1) -> bytes:
        self.content.seek(0)
        return self.content.read(most)

    def text(self, most: int = -1) -> str:
        return decode(self.read(most)).replace("\r\n", "\n").replace("\r", "\n")

    @property
    def ending(self) -> str:
        return Path(self.name).suffix.lower()

    def refusal(self, text: str) -> InputError:
        return InputError(f"{self.name}: {text}", "scanner")

    def companion(self, name: str) -> "ScannerFile":
        if (found := self.beside(name)) is None:
            raise self.refusal(f"it needs the file {name!r}, which is not beside it")
        return found

    def check_count(self, crystals: int) -> None:
        """Before so many are made."""
        check_count(crystals, self.name)
        self.limits.check(rows=crystals)


@dataclass
class Described:
    """The columns of a crystal table that a file gives, and any values of the scanner that it states."""

    columns: dict[str, np.ndarray]
    notes: list[str] = field(default_factory=list)
    values: dict[str, Any] = field(default_factory=dict)


def six_floats(file: ScannerFile, expected: int | None) -> Described:
    """The look-up table of CASToR and of YRT-PET: each crystal's centre and direction, in the order of the ids."""
    data = file.read()
    if len(data) % 24 or expected not in (None, len(data) // 24):
        wanted = "a multiple of 24" if expected is None else f"{24 * expected:,} for {expected:,} crystals"
        raise file.refusal(f"it has {len(data):,} bytes, but six float32 a crystal make {wanted}")
    file.check_count(len(data) // 24)
    rows = np.frombuffer(data, "<f4").reshape(-1, 6).T
    found = Described({"crystal": np.arange(rows.shape[1]), **dict(zip(CENTRE, rows, strict=False))})
    with np.errstate(all="ignore"):
        outward = (rows[:2] * rows[3:5]).sum(axis=0) > 0.3 * np.hypot(*rows[:2]) * np.hypot(*rows[3:5])
    if outward.mean() > 0.95:
        found.columns |= dict(zip(DEPTH_AXIS, rows[3:], strict=True))
    else:  # as in some of the tables that come with CASToR
        found.notes.append(f"only {outward.mean():.0%} of the file's directions point outward, so none was used")
    return found
