"""Choosing a backend, and leaving the GPU for good when it fails."""

import logging
import threading
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from ..values.checks import one_of
from ..values.errors import BackendError
from ..values.vertices import Vertices
from .cuda import Cuda, CudaFault
from .native import Native
from .numpy_backend import NumPy
from .self_test import self_test
from .settings import Pass

T = TypeVar("T")
PREFERENCE = ("cuda", "native", "numpy")
NAMES = ("auto", *PREFERENCE)


class Backend(Protocol):
    name: str
    detail: str

    def vertices(self, method: str, settings: np.ndarray, events: Sequence[Any], threads: int | None) -> Vertices:
        """Reconstruct positions, times and energies."""

    def project(
        self, what: Pass, rows: np.ndarray, image: np.ndarray, values: np.ndarray, threads: int | None
    ) -> np.ndarray:
        """Run one pass over (9, N) footprints. `values` is float32 (N,); returns the back projection."""


_lock = threading.Lock()
_known: dict[str, Backend | str] = {}  # a backend, or why it is absent
_faults: list[str] = []


def _start(name: str) -> Backend:
    if name != "cuda":
        return Native() if name == "native" else NumPy()
    cuda = Cuda()
    self_test(cuda)
    return cuda


def probe(name: str) -> Backend | str:
    """The named backend, started on first use, or the reason why it is not available."""
    with _lock:
        if name not in _known:
            try:
                _known[name] = _start(name)
            except BackendError as error:
                _known[name] = str(error)
        return _known[name]


def resolve(name: str) -> Backend:
    for candidate in PREFERENCE if one_of("backend", name, NAMES) == "auto" else [name]:
        found = probe(candidate)
        if not isinstance(found, str):
            return found
    raise BackendError(f"the {name} backend is not available: {found}")


def cuda_fault() -> str | None:
    """The error that made this process leave its GPU, if there was one."""
    return _faults[0] if _faults else None


def run(name: str, work: Callable[[Backend], T]) -> T:
    """Do `work` on the named backend. Under "auto", a CUDA error has it redone on the CPU."""
    try:
        return work(resolve(name))
    except CudaFault as error:
        _faults.append(str(error))
        _known["cuda"] = f"it failed while in use, and stays off until a restart: {_faults[0]}"
        if name != "auto":
            raise BackendError(f"the cuda backend failed: {error}") from error
        logging.getLogger("trio_gpu").warning("CUDA failed, so this batch and all later ones run on the CPU: %s", error)
    return work(resolve(name))
