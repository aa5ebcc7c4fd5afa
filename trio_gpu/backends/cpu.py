"""What the two CPU backends share: host arrays, chunks and threads."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ..values.checks import on_device
from ..values.errors import BackendError
from ..values.vertices import Vertices, result_layout


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def slices(n: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def in_threads(work: Callable[[Any], None], items: Sequence[Any], threads: int) -> None:
    if threads == 1 or len(items) <= 1:
        for item in items:
            work(item)
        return
    with ThreadPoolExecutor(min(threads, len(items))) as pool:
        list(pool.map(work, items))


def on_host(arrays: Sequence[Any]) -> list[np.ndarray]:
    try:
        return [array.get() if on_device(array) else array for array in arrays]
    except RuntimeError as error:
        raise BackendError(f"the input is on a GPU that no longer answers: {error}") from error


def new_vertices(n: int, settings: np.ndarray, backend: str, empty: Callable[..., Any] = np.empty) -> Vertices:
    layout = result_layout(bool(settings["integer_times"][0]))
    position, time, covariance, chi2, status = (empty((n, *shape), dtype) for shape, dtype in layout)
    return Vertices(position, time, covariance, chi2, status, backend)
