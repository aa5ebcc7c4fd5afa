"""PETSIRD list-mode files, models 0.7 to 0.12: triples, or singles for the time window."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import IO, Any, TypeVar

import numpy as np

from ...values.account import Account
from ...values.events import Events, concatenate
from ...values.hits import HitKind, Hits, join_hits
from ...values.scanner import Scanner
from ..containers import yardl
from ..containers.table import batch_rows, damaged
from ..options import ReadOptions
from .petsird_header import PS_PER_MM, Header, known_model, matrix_of, transformed
from .sources import Clock, EventSource, HitSource, Origin

T = TypeVar("T", Events, Hits)
Block = dict[str, Any]

_PS_PER_MS = 10**9
_SURVEYED_EVENTS = 100_000
_LISTS = {  # of a time block: how many module types index each, and what it is called when it is not read
    "singleEvents": (1, "singles (--tree singles sorts these)"),
    "promptEvents": (2, "two-photon coincidences, which are pairs"),
    "delayedEvents": (2, "two-photon coincidences, which are pairs"),
    "tripleEvents": (3, "triples"),
    "quadrupleEvents": (4, "quadruples"),
}


def _length(events: Any) -> int:
    """Binary files give a list of events as a dict of arrays."""
    return len(next(iter(events.values()))) if isinstance(events, dict) else len(events)


def _field(events: Any, name: str) -> np.ndarray:
    values = events[name] if isinstance(events, dict) else [event[name] for event in events]
    return np.asarray(values).astype(np.int64).reshape(_length(events), -1)


def _lists(block: Block, name: str) -> Iterator[tuple[tuple[int, ...], Any]]:
    """The lists that hold events, each with its module types."""
    nested: list[tuple[tuple[int, ...], Any]] = [((), block.get(name) or [])]
    for _ in range(_LISTS[name][0]):
        nested = [((*types, k), inner) for types, outer in nested for k, inner in enumerate(outer)]
    return ((types, events) for types, events in nested if _length(events))


class _Pass:
    """One reading of the file from its top. The gantry may move on the way."""

    def __init__(self, file: IO[bytes], where: str, options: ReadOptions, account: Account) -> None:
        self._where, self._options, self._account = where, options, account
        self._first_bed: np.ndarray | None = None
        self._steps = yardl.steps(file, where)
        first = next(self._steps, None)
        if first is None:
            raise damaged(where, "it has no header")
        with known_model(where):
            self.header = Header(first[1], where)
            self._places = [self._aligned(kind.centres) for kind in self.header.types]

    def _aligned(self, points: np.ndarray) -> np.ndarray:
        return points if self.header.alignment is None else transformed(self.header.alignment, points)

    def _move_gantry(self, block: Block) -> None:
        types = self.header.types
        moves = block["transforms"] if "transforms" in block else [block["transform"]] * len(types)
        moved = [transformed(matrix_of(move), kind.centres) for move, kind in zip(moves, types, strict=True)]
        self._places = list(map(self._aligned, moved))
        if not all(np.allclose(matrix_of(move), np.eye(3, 4), atol=1e-4) for move in moves):
            self._account.find(
                "scanner-moves", f"{self._where}: the gantry moves; hits follow it, but an image's sensitivity does not"
            )

    def _bed_has_moved(self, block: Block) -> bool:
        """A file may state the bed's one position, at its start or again and again."""
        with known_model(self._where):
            position = matrix_of(block["transform"])
        self._first_bed = position if self._first_bed is None else self._first_bed
        return not np.allclose(position, self._first_bed, atol=1e-3)

    def blocks(self) -> Iterator[tuple[Block, float]]:
        for _, tagged, share in self._steps:
            with known_model(self._where):
                ((kind, block),) = tagged.items()
                if kind == "GantryMovementTimeBlock":
                    self._move_gantry(block)
            if kind == "BedMovementTimeBlock" and self._bed_has_moved(block):
                self._account.find(
                    "scanner-moves", f"{self._where}: the bed moves, and vertices are not corrected for that"
                )
            if kind == "DeadTimeTimeBlock":
                self._account.find(
                    "dead-time", f"{self._where}: its dead-time blocks are not read, so activities are not corrected"
                )
            if kind == "EventTimeBlock":
                self._first_bed = np.eye(3, 4) if self._first_bed is None else self._first_bed  # the reference
                yield block, share

    def _decode(self, kind: int, bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions and energies; NaN for a bin that the header does not have."""
        energies = self.header.types[kind].energies
        crystal, level = np.divmod(bins, len(energies))
        known = (crystal >= 0) & (crystal < len(self._places[kind]))
        return np.where(known[:, None], self._places[kind][crystal * known], np.nan), energies[level]

    def triples(self, block: Block) -> Iterator[Events]:
        sign = 1 if self._options.flip_tof else -1
        for types, triples in _lists(block, "tripleEvents"):
            bins, tof = _field(triples, "detectionBins"), _field(triples, "tofIndices")
            hits = [self._decode(kind, bins[:, k]) for k, kind in enumerate(types)]
            positions, energies = (np.stack(each, axis=1) for each in zip(*hits, strict=True))
            times = np.full((len(bins), 3), int(block["timeInterval"]["start"]) * _PS_PER_MS, np.int64)
            for k in (1, 2):
                centres = self.header.tof_centres_mm(types[0], types[k])
                times[:, k] += np.rint(sign * PS_PER_MM * centres.take(tof[:, k - 1], mode="clip")).astype(int)
                positions[tof[:, k - 1] >= len(centres)] = np.nan
            self._account.rows_used += len(bins)
            yield Events(positions, times, energies)

    def singles(self, block: Block) -> Iterator[Hits]:
        for (kind,), singles in _lists(block, "singleEvents"):
            places, energies = self._decode(kind, _field(singles, "detectionBin")[:, 0])
            start = int(block["timeInterval"]["start"]) * _PS_PER_MS
            x, y, z = np.ascontiguousarray(places.T, np.float32)
            yield Hits(x, y, z, _field(singles, "timeOffsetInTimeBlock")[:, 0] + start, energies.astype(np.float32))

    def batches(
        self, wanted: str, decode: Callable[[Block], Iterator[T]], join: Callable[[list[T]], T]
    ) -> Iterator[tuple[T, float]]:
        """The events of the `wanted` list. The others are counted."""
        held: list[T] = []
        rows = 0
        for block, share in self.blocks():
            with known_model(self._where):
                for name, (_, called) in _LISTS.items():
                    count = sum(_length(events) for _, events in _lists(block, name))
                    self._account.rows_read += count
                    self._account.leave_out(called, count * (name != wanted))
                for piece in decode(block):
                    held.append(piece)
                    rows += len(piece) + 10  # a piece's own weight
            if rows >= batch_rows():
                yield join(held), share
                held, rows = [], 0
        if held:
            yield join(held), 1.0


def _types_in_use(first: _Pass, where: str) -> dict[str, Counter[tuple[int, ...]]]:
    """For each list, how many of the file's first events each combination of module types has."""
    seen: dict[str, Counter[tuple[int, ...]]] = {name: Counter() for name in _LISTS}
    for block, _ in first.blocks():
        with known_model(where):
            for name, counts in seen.items():
                counts.update({types: _length(events) for types, events in _lists(block, name)})
        if sum(counts.total() for counts in seen.values()) >= _SURVEYED_EVENTS:
            break
    return seen


def _surveyed(file: IO[bytes], where: str, options: ReadOptions) -> tuple[Header, set[tuple[int, int]], bool]:
    """The header, the module types between which events are read, and whether those are triples."""
    first = _Pass(file, where, options, Account())
    seen, header = _types_in_use(first, where), first.header
    has_triples = bool(seen["tripleEvents"]) or (header.declares_triples and not seen["singleEvents"])
    has_triples &= (options.tree or "").lower() != "singles"
    if has_triples:
        pairs = {(types[0], other) for types in seen["tripleEvents"] for other in types[1:]}
    else:
        pairs = {(kind, kind) for (kind,) in seen["singleEvents"]}
    return header, pairs or {(a, b) for a, b in seen["promptEvents"] if a == b} or {(0, 0)}, has_triples


def header_and_types(file: IO[bytes], where: str) -> tuple[Header, set[tuple[int, int]]]:
    return _surveyed(file, where, ReadOptions())[:2]


def petsird_source(
    file: IO[bytes], where: str, given: Scanner | None, options: ReadOptions, account: Account
) -> EventSource | HitSource:
    header, pairs, has_triples = _surveyed(file, where, options)
    with known_model(where):
        scanner = header.scanner(given, pairs, has_triples, account)
    if not has_triples and header.has_trigger:
        account.find(
            "trigger", f"{where}: it stores only singles in coincidence, so delayed windows miss most accidentals"
        )
    origin = Origin(where, scanner=scanner, heeds=frozenset({"tree", "flip_tof"} if has_triples else {"tree"}))

    def triples(account: Account) -> Iterator[tuple[Events, float]]:
        reading = _Pass(file, where, options, account)
        return reading.batches("tripleEvents", reading.triples, concatenate)

    def singles(account: Account, text_ids: dict[str, int]) -> Iterator[tuple[Hits, float]]:
        reading = _Pass(file, where, options, account)
        return reading.batches("singleEvents", reading.singles, join_hits)

    def clock() -> Iterator[Clock]:
        return ({"time_ps": hits.time_ps} for hits, _ in singles(Account(), {}))

    if has_triples:
        return EventSource(origin, triples, raw=True)
    return HitSource(origin, singles, HitKind(is_placed=given is None), clock)
