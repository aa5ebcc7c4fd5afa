"""What is known of an acquisition after its last acknowledged batch."""

import dataclasses
import zlib
from dataclasses import dataclass, field
from typing import Any

from ..formats.options import ReadOptions
from ..values.account import Account, account_from
from ..values.hits import HitKind, kind_from, kind_values
from ..values.scanner import Scanner, stored_values
from ..values.scanner_values import from_values
from ..values.state import State

_DIGESTED_BYTES = 1 << 16
_MOST_POINTS = 200


def digest_of(batch: bytes) -> str:
    """Of its length and its two ends, which is enough to tell a repeat from another batch under the same number."""
    return f"{len(batch)}-{zlib.crc32(batch[-_DIGESTED_BYTES:], zlib.crc32(batch[:_DIGESTED_BYTES])):08x}"


@dataclass(frozen=True)
class Opening:
    """The options that it was opened with. `scanner` is only the default, unless it `was_given`."""

    scanner: Scanner
    was_given: bool
    reading: ReadOptions
    fit: dict[str, Any]  # method, iterations, min_probability and block_readout
    select: Any = None
    most_pairs: int | None = None

    def stored(self) -> dict[str, Any]:
        return vars(self) | {"scanner": stored_values(self.scanner), "reading": dataclasses.asdict(self.reading)}

    @classmethod
    def of_stored(cls, values: dict[str, Any]) -> "Opening":
        values |= {"scanner": from_values(values["scanner"]), "reading": ReadOptions(**values["reading"])}
        return cls(**values)


@dataclass(frozen=True)
class Content:
    """What its first batch with any rows held, and so what all must. With no `kind`, they hold triples."""

    scanner: Scanner
    kind: HitKind | None
    raw: bool
    no_energies: str
    metadata: dict[str, Any]
    is_sorted: bool = False  # by trio send, so that only the calibration can move a hit

    def stored(self) -> dict[str, Any]:
        return vars(self) | {"scanner": stored_values(self.scanner), "kind": self.kind and kind_values(self.kind)}

    @classmethod
    def of_stored(cls, values: dict[str, Any]) -> "Content":
        kind = values["kind"] and kind_from(values["kind"])
        values |= {"scanner": from_values(values["scanner"]), "kind": kind}
        return cls(**values)


@dataclass(frozen=True)
class Summary:
    """`name` is the user's. `key` is a sender's, by which it finds the acquisition again. Times are in ISO 8601."""

    name: str
    key: str
    opened_at: str
    changed_at: str
    is_closed: bool = False
    next_batch: int = 0
    last_digest: str = ""
    bytes_received: int = 0  # of a file that comes in parts
    is_kept_whole: bool = False  # that file, until it is closed
    rows_received: int = 0  # hits or triples
    triples: int = 0
    parts: int = 0  # rows of the table of that name
    history: list[list[float]] = field(default_factory=list)  # the scan's seconds, its singles and triples by then

    def with_point(self, seconds: float, singles: int, triples: int) -> list[list[float]]:
        """The history, which is thinned to even steps as it grows."""
        history = self.history
        if not seconds or (history and seconds - history[-1][0] < seconds / _MOST_POINTS):
            return history
        return [*(history[1::2] if len(history) >= _MOST_POINTS else history), [seconds, singles, triples]]


@dataclass(frozen=True)
class Result:
    """`metadata` is that of its vertex table, and `reduced` that of its .pairs file."""

    account: Account
    metadata: dict[str, Any]
    reduced: dict[str, Any]

    def stored(self) -> dict[str, Any]:
        return vars(self) | {"account": self.account.stored()}

    @classmethod
    def of_stored(cls, values: dict[str, Any]) -> "Result":
        return cls(account_from(values["account"]), values["metadata"], values["reduced"])


@dataclass(frozen=True)
class Record:
    """While it is open, `state` has that of its "chain" and its "cutter". Once it is closed it has a `result`."""

    opening: Opening
    summary: Summary
    content: Content | None = None
    state: State = field(default_factory=dict)
    result: Result | None = None
