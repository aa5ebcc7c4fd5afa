"""A file in memory, so that Arrow can read it without copying."""

import mmap
from contextlib import suppress
from typing import IO


def mapped(file: IO[bytes]) -> mmap.mmap | None:
    """Only where the system can also be told to let go of the pages that were read, so that memory stays flat."""
    with suppress(OSError, ValueError):
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if hasattr(mmap, "MADV_DONTNEED") else None
    return None


def let_go(mapping: mmap.mmap | None) -> None:
    if mapping is not None:
        mapping.madvise(mmap.MADV_DONTNEED)
