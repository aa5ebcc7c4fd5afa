"""Results in pinned memory, which the card can write to directly. It cannot be swapped out, so it has a limit."""

import math
import weakref
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np

from ..values.vertices import Vertices, arrays_of, result_layout
from .cpu import new_vertices
from .cuda_device import CudaOutOfMemory, empty_pinned, guarded
from .cuda_source import BLOCK
from .settings import Settings

MOST_BYTES = 1 << 30


def _block_bytes(size: int) -> int:
    """CuPy's pool rounds up to a power of two."""
    return 1 << (max(size, 512) - 1).bit_length()


def _total_bytes(blocks: Counter[int]) -> int:
    return sum(size * count for size, count in blocks.items())


class PinnedResults:
    """The pool keeps a freed block for the next of its size, so those count too."""

    def __init__(self, cupy: Any) -> None:
        self._cupy, self._pooled = cupy, Counter[int]()
        self._held: list[int] = []  # the sizes of the blocks that callers still have

    def new(self, n: int, settings: Settings) -> Vertices | None:
        """None if they are not worth pinning, or do not fit."""
        sizes = [n * math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in result_layout(integer_times=True)]
        needed = Counter([*self._held, *map(_block_bytes, sizes)])
        if n < BLOCK or _total_bytes(needed) > MOST_BYTES:
            return None
        self._pooled |= needed
        if _total_bytes(self._pooled) > MOST_BYTES:
            self._cupy.get_default_pinned_memory_pool().free_all_blocks()
            self._pooled = needed
        with suppress(CudaOutOfMemory):
            found = guarded(lambda: new_vertices(n, settings, "cuda", empty_pinned))
            for array in arrays_of(found):
                self._held.append(_block_bytes(array.nbytes))
                weakref.finalize(array, self._held.remove, _block_bytes(array.nbytes))
            return found
        return None
