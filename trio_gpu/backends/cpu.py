"""What the two CPU backends share: arrays on the host."""

import importlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..values.checks import on_device
from ..values.errors import BackendError
from ..values.vertices import Vertices, arrays_of, result_layout
from .settings import Settings

DECAYS_AT_ONCE = 32_768  # of the Monte Carlo; their arrays stay in a core's cache


def on_host(arrays: Sequence[Any]) -> list[np.ndarray]:
    try:
        return [array.get() if on_device(array) else array for array in arrays]
    except (RuntimeError, MemoryError) as error:
        raise BackendError(f"the input is on a GPU that no longer answers: {error}") from error


def on_card(vertices: Vertices) -> Vertices:
    """For a caller who gave CuPy arrays."""
    cupy = importlib.import_module("cupy")
    try:
        position, time, covariance, chi2, status = map(cupy.asarray, arrays_of(vertices))
    except (RuntimeError, MemoryError) as error:
        raise BackendError(f"the results cannot be put on the GPU that holds the input: {error}") from error
    return Vertices(position, time, covariance, chi2, status, vertices.backend)


def new_vertices(n: int, settings: Settings, backend: str, empty: Callable[..., Any] = np.empty) -> Vertices:
    layout = result_layout(bool(settings.layout["integer_times"][0]))
    position, time, covariance, chi2, status = (empty((n, *shape), dtype) for shape, dtype in layout)
    return Vertices(position, time, covariance, chi2, status, backend)
