"""A file in memory, so that Arrow can read it without copying."""

import ctypes
import mmap
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import IO

import numpy as np


def mapped(file: IO[bytes]) -> mmap.mmap | None:
    """Only where the system can also be told to let go of the pages that were read, so that memory stays flat."""
    with suppress(OSError, ValueError):
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if hasattr(mmap, "MADV_DONTNEED") else None
    return None


@cache
def _madvise() -> Callable[..., int]:
    return ctypes.CDLL(None).madvise


def let_go(mapping: mmap.mmap | None) -> None:
    """Through the C library, since the mapping's own method keeps every other thread waiting."""
    if mapping is not None:
        start = ctypes.c_void_p(np.frombuffer(mapping, np.uint8).ctypes.data)
        _madvise()(start, ctypes.c_size_t(len(mapping)), mmap.MADV_DONTNEED)
