"""Bytes that are still being written: a pipe, or a file that grows."""

import math
import os
import select
import stat
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from ..formats.containers.cutting import Cutter
from ..formats.options import ReadOptions
from ..formats.producers.layout import vocabulary
from ..values.account import Account
from ..values.errors import InputError
from ..values.progress import checkpoint

STANDARD_INPUT = Path("-")
PART_BYTES = 32 << 20
_PART_SECONDS, _POLL_SECONDS = 0.4, 0.05
_MOST_KEPT_BYTES = 4 * PART_BYTES


def is_pipe(path: Path) -> bool:
    return path == STANDARD_INPUT or path.is_fifo()


def open_bytes(path: Path) -> IO[bytes]:
    if path != STANDARD_INPUT:
        return open(path, "rb", buffering=0)
    if os.isatty(0):
        raise InputError("- stands for a pipe into this command, but there is none")
    return open(0, "rb", buffering=0, closefd=False)


def _more(file: IO[bytes], most: int, is_regular: bool, waits: bool) -> bytes | None:
    """None at the end. It is empty if nothing came within a moment."""
    checkpoint()
    if not is_regular and not select.select([file], [], [], _POLL_SECONDS)[0]:
        return b""
    if data := file.read(most if is_regular else min(most, 1 << 20)):
        return data
    if not (is_regular and waits):
        return None
    if os.fstat(file.fileno()).st_size < file.tell():
        raise InputError(f"{file.name}: it has shrunk while it was followed")
    time.sleep(_POLL_SECONDS)
    return b""


def parts_of(file: IO[bytes], idle_seconds: float = 0) -> Iterator[bytes]:
    """Its bytes, each soon after it came. A regular file has ended once it has not grown for `idle_seconds`."""
    is_regular, last = stat.S_ISREG(os.fstat(file.fileno()).st_mode), time.monotonic()
    held, size, due = list[bytes](), 0, math.inf
    while (data := _more(file, PART_BYTES - size, is_regular, time.monotonic() < last + idle_seconds)) is not None:
        if data:
            last, size = time.monotonic(), size + len(data)
            due = min(due, last + _PART_SECONDS)
            held.append(data)
        if size >= PART_BYTES or time.monotonic() >= due:
            yield b"".join(held)
            held, size, due = [], 0, math.inf
    if held:
        yield b"".join(held)


def warn_of_rest(cutter: Cutter, account: Account) -> None:
    if rest := cutter.taken():
        account.find(
            "cut-short", f"{cutter.where}: it was cut short, and its last {len(rest):,} bytes could not be read"
        )


class Pipe:
    """Its batches. The first are kept, so that they can be looked at before they are read.

    A format that cannot be read as it comes is copied to a temporary file first, which is then `whole`.
    """

    def __init__(self, path: Path, options: ReadOptions) -> None:
        where = str(path)
        self._cutter, self._parts = Cutter(where, vocabulary(options, where), math.inf), parts_of(open_bytes(path))
        self._kept, self._has_dropped = list[bytes](), False
        self.whole: Path | None = None
        if (first := self._next()) is not None:
            self._kept.append(first)
        else:
            self._folder = tempfile.TemporaryDirectory(prefix="trio-pipe-")
            self.whole = Path(self._folder.name, "content")
            with self.whole.open("wb") as file:
                file.write(self._cutter.taken())
                file.writelines(self._parts)

    def _next(self) -> bytes | None:
        while self._cutter.kind != "whole":
            part = next(self._parts, b"")
            if (batch := self._cutter.push(part, ends=not part)) or not part:
                return batch
        return None

    @property
    def first(self) -> bytes:
        return self._kept[0]

    def batches(self, account: Account) -> Iterator[bytes]:
        if self._has_dropped:
            raise InputError(f"{self._cutter.where}: a pipe can be read only once; save it as a file")
        yield from list(self._kept)
        while (batch := self._next()) is not None:
            self._has_dropped |= sum(map(len, self._kept)) > _MOST_KEPT_BYTES or len(self._kept) > 100
            self._kept += [batch] * (not self._has_dropped)
            yield batch
        warn_of_rest(self._cutter, account)
