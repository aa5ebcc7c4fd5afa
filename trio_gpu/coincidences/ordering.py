"""Sort more hits than fit in memory: sorted runs in a temporary file, then a merge."""

import tempfile
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from ..formats.producers.rows import HITS

RUN_ROWS = 1_000_000


def joined(pieces: list[np.ndarray]) -> np.ndarray:
    """np.concatenate on raw bytes, which is many times faster than field by field."""
    return np.concatenate([piece.view(np.uint8) for piece in pieces]).view(HITS)


def _sorted(pieces: list[np.ndarray]) -> np.ndarray:
    hits = joined(pieces)
    pieces.clear()
    return hits.take(np.lexsort((hits["minor"], hits["major"])))


class _Run:
    """A sorted stretch of the file, and its next rows."""

    def __init__(self, file: IO[bytes], hits: np.ndarray) -> None:
        self._file, self._at, self.unread, self.rows = file, file.tell(), len(hits), hits[:0].copy()
        try:
            file.write(hits.view(np.uint8).data)
        except OSError as error:
            raise OSError(error.errno, f"{error.strerror} while sorting; set TMPDIR", tempfile.gettempdir()) from error

    def load(self, count: int) -> None:
        count = min(count, self.unread)
        self._file.seek(self._at)
        self.rows = joined([self.rows, np.frombuffer(self._file.read(count * HITS.itemsize), HITS)])
        self._at, self.unread = self._at + count * HITS.itemsize, self.unread - count

    def last_key(self) -> tuple[int, int]:
        return int(self.rows["major"][-1]), int(self.rows["minor"][-1])

    def take_below(self, key: tuple[int, int] | None) -> np.ndarray:
        cut = len(self.rows)
        if key is not None:
            low, high = self.rows["major"].searchsorted(key[0]), self.rows["major"].searchsorted(key[0], "right")
            cut = int(low + self.rows["minor"][low:high].searchsorted(key[1]))
        taken, self.rows = self.rows[:cut], self.rows[cut:]
        return taken


def _merge(runs: list[_Run]) -> Iterator[np.ndarray]:
    block = max(RUN_ROWS // 2 // len(runs), 16)
    held: list[np.ndarray] = []
    bound = None
    while True:
        for run in runs:
            if run.unread and (len(run.rows) < block // 2 or run.last_key() == bound):
                run.load(block)
        # No run can still bring a key below the least of the last keys that are loaded.
        bound = min((run.last_key() for run in runs if run.unread), default=None)
        held += [taken.copy() for run in runs if len(taken := run.take_below(bound))]
        if held and (bound is None or sum(map(len, held)) >= RUN_ROWS // 4):
            yield _sorted(held)
        if bound is None:
            return


def in_key_order(batches: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """The same hits, stably sorted, in blocks that never part equal keys."""
    held: list[np.ndarray] = []
    batches = iter(batches)

    def fill() -> bool:
        for batch in batches:
            held.append(batch)
            if sum(map(len, held)) >= RUN_ROWS:
                return True
        return False

    if not fill():
        if sum(map(len, held)):
            yield _sorted(held)
        return
    with tempfile.TemporaryFile(prefix="trio-sort-") as file:
        runs = []
        while held:
            runs.append(_Run(file, _sorted(held)))
            fill()
        yield from _merge(runs)
