"""From single hits to triples: by event id, or by a time window where there is none."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from ..formats.options import ReadOptions
from ..formats.producers.rows import HITS, THREAD_BITS
from ..physics.detector import DEFAULT_THRESHOLD_KEV
from ..values.account import Account
from ..values.events import TRUTH, Events
from ..values.scanner import ELECTRON_KEV, LIGHT_MM_PER_PS, Scanner
from .ordering import in_key_order, joined
from .steps import merge_steps, smear, starts_of


def default_window_ps(scanner: Scanner) -> float:
    """Light's time along the scanner's diagonal, and two resolving times."""
    diagonal = math.hypot(2 * (scanner.radius_mm + scanner.crystal_depth_mm), scanner.length_mm)
    return diagonal / LIGHT_MM_PER_PS + 2 * scanner.crt_ps


@dataclass
class Grouper:
    """Forms the triples of one id space. Its flags say what the hits' source gave."""

    scanner: Scanner
    options: ReadOptions
    account: Account
    rng: np.random.Generator
    by_id: bool = False
    has_run: bool = False
    has_truth: bool = False
    steps: bool = False  # rows are Geant4 steps
    raw: bool = True  # as a simulation or a scanner wrote them, so prompt photons may be among them
    integer_times: bool = True
    text_ids: dict[str, int] = field(default_factory=dict)

    def keyed(self, hits: np.ndarray, ids: Any) -> np.ndarray:
        """The hits that have an id or a time to be sorted by, with that as their key."""
        if not self.by_id:
            if self.options.smear:
                smear(hits, self.scanner, self.rng, self.account)
            usable = np.abs(hits["part_ps"]) < 1e9
            hits["major"] &= -1 << THREAD_BITS  # threads share one clock
            hits["minor"] = hits["whole_ps"] + np.where(usable, hits["part_ps"], 0).astype(np.int64)
        else:
            ids = pa.array(ids)
            usable = ids.is_valid().to_numpy(zero_copy_only=False)
            if pa.types.is_string(ids.type):
                coded = ids.fill_null("").dictionary_encode()
                known = [self.text_ids.setdefault(text, len(self.text_ids)) for text in coded.dictionary.to_pylist()]
                hits["minor"] = np.array(known)[coded.indices.to_numpy()]
            else:
                hits["minor"] = ids.fill_null(0).to_numpy()
        self.account.leave_out("no event id" if self.by_id else "no usable time", (~usable).sum())
        return hits.compress(usable)

    def _in_energy_window(self, hits: np.ndarray, rows: np.ndarray) -> np.ndarray:
        low = DEFAULT_THRESHOLD_KEV if self.options.smear else -np.inf
        high = ELECTRON_KEV + max(6 * self.scanner.energy_eta * math.sqrt(ELECTRON_KEV), 40) if self.raw else np.inf
        low, high = self.options.energy_window_kev or (low, high)
        below, above = hits["energy"] < low, hits["energy"] > high
        self.account.leave_out(f"under {low:.0f} keV", rows[below].sum())
        self.account.leave_out(
            f"over {high:.0f} keV" + ("" if self.options.energy_window_kev else ", as prompt photons are"),
            rows[above].sum(),
        )
        return ~(below | above)

    def _events(self, hits: np.ndarray, firsts: np.ndarray) -> Events:
        triples = hits.take(firsts[:, None] + np.arange(3))
        energies, whole, part = triples["energy"].copy(), triples["whole_ps"], triples["part_ps"]
        energies[~np.isfinite(part)] = np.nan
        times = whole.copy() if self.integer_times and not self.options.smear else whole + part.astype(float)
        labels, first = {}, triples[:, 0]
        if self.has_run:
            labels["run_id"] = first["major"] >> THREAD_BITS
        if self.by_id:
            labels["event_id"] = first["minor"].copy()
        if self.has_truth:
            same = (triples["truth"] == first["truth"][:, None]).all(axis=(1, 2))
            labels |= dict(zip(TRUTH, np.where(same, first["truth"].T, np.nan).copy(), strict=True))
        steps = triples["step_ps"].max(axis=1)
        return Events(triples["at"].copy(), times, energies, labels, steps if steps.any() else None)

    def _count_others(self, what: str, sizes: np.ndarray, rows: np.ndarray) -> None:
        for words, which in (("one hit", sizes == 1), ("two hits", sizes == 2), ("more than three hits", sizes > 3)):
            self.account.leave_out(f"{what} with {words}", rows[which].sum())

    def _by_id(self, blocks: Iterable[np.ndarray]) -> Iterator[Events]:
        names = None
        for hits in blocks:
            hits, rows = merge_steps(hits, self.account) if self.steps else (hits, np.ones(len(hits), int))
            if self.options.smear:
                smear(hits, self.scanner, self.rng, self.account)
            keep = self._in_energy_window(hits, rows)
            if not keep.any():
                continue
            hits, rows = hits.compress(keep), rows[keep]
            starts = starts_of(hits["major"], hits["minor"])
            sizes, rows = np.diff(starts, append=len(hits)), np.add.reduceat(rows, starts)
            self._count_others("decays", sizes, rows)
            spread = np.maximum.reduceat(hits["truth"], starts) - np.minimum.reduceat(hits["truth"], starts)
            mixed = (sizes == 3) & (spread > 1e-3).any(axis=1)
            self.account.leave_out("one event id but different true vertices (see --ids)", rows[mixed].sum())
            events = self._events(hits, starts[(sizes == 3) & ~mixed])
            if self.text_ids:
                names = pa.array(list(self.text_ids)) if names is None else names
                events.labels["event_id"] = names.take(events.labels["event_id"])
            yield events

    def _by_window(self, blocks: Iterable[np.ndarray]) -> Iterator[Events]:
        """A triple is three hits within the window, with no other hit within a window of them."""
        window = self.options.window_ps or default_window_ps(self.scanner)
        self.account.note(f"there are no event ids, so triples were formed in a time window of {window:.0f} ps")

        def clusters(hits: np.ndarray) -> np.ndarray:
            apart = (np.diff(hits["minor"]) > window) | (np.diff(hits["major"]) != 0)
            return np.flatnonzero(np.concatenate([[True], apart]))

        def settle(hits: np.ndarray, starts: np.ndarray, end: int) -> Events:
            sizes = np.diff(starts, append=end)
            self._count_others("windows", sizes, sizes)
            threes = starts[sizes == 3]
            close = hits["minor"][threes + 2] - hits["minor"][threes] <= window
            self.account.leave_out("three hits spread over more than the window", 3 * (~close).sum())
            return self._events(hits, threes[close])

        carried = np.empty(0, HITS)
        for block in blocks:
            hits = joined([carried, block.compress(self._in_energy_window(block, np.ones(len(block), int)))])
            if len(hits):
                starts = clusters(hits)
                yield settle(hits, starts[:-1], int(starts[-1]))
                carried = hits[starts[-1] :][-4:].copy()  # four are enough to know that it is no triple
                self.account.leave_out("windows with more than three hits", len(hits) - starts[-1] - len(carried))
        if len(carried):
            yield settle(carried, clusters(carried), len(carried))

    def triples(self, batches: Iterable[np.ndarray]) -> Iterator[Events]:
        """From batches that `keyed` gave, in any order."""
        return (self._by_id if self.by_id else self._by_window)(in_key_order(batches))
