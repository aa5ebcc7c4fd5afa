"""Choosing a backend, and leaving the GPU for good when it fails."""

import logging
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from ..values.checks import one_of
from ..values.errors import BackendError
from ..values.hits import Hits
from ..values.vertices import Vertices
from .cuda import Cuda
from .cuda_device import CardRejected, CudaCallFailed, CudaFault
from .cuda_device import versions as cuda_versions
from .native import Native
from .numpy_backend import NumPy
from .projection import Estimate
from .rules import Found
from .settings import Settings
from .trials import self_test
from .world import Singles, World

__all__ = [
    "NAMES",
    "PREFERENCE",
    "Backend",
    "cuda_fault",
    "cuda_versions",
    "for_small_work",
    "probe",
    "rejected_card",
    "resolve",
    "run",
    "take_turn",
]

T = TypeVar("T")
PREFERENCE = ("cuda", "native", "numpy")
NAMES = ("auto", *PREFERENCE)


class Backend(Protocol):
    name: str
    detail: str
    decays_at_once: int  # how many the Monte Carlo should give `transport` in one call

    def vertices(self, method: str, settings: Settings, events: Sequence[Any], threads: int | None) -> Vertices:
        """Reconstruct positions, times and energies."""

    def estimate(self, image: np.ndarray, sensitivity: np.ndarray, threads: int | None) -> Estimate:
        """Take an image and its sensitivity onto this backend."""

    def transport(self, world: World, kind: int, places: np.ndarray, items: np.ndarray, key: np.ndarray) -> Singles:
        """Follow the photons of decays at the (3, n) places. `kind` is a `Decay`, or GIVEN_PHOTON.

        A decay's random numbers depend only on the key and on its own word among the (n,) `items`.
        """

    def sort(self, hits: Hits, own: slice, rules: np.ndarray) -> Found:
        """The coincidences that begin at the `own` singles. The others are their surroundings."""


_log = logging.getLogger("trio_gpu")
_lock = threading.RLock()
_known: dict[str, Backend | str] = {}  # a backend, or why it is absent
_faults: list[str] = []
_rejections: list[CardRejected] = []
_turn = 0
_cuda_touched = False
_has_warned_of_numpy = False


def take_turn(turn: int) -> None:
    """Of several cards use this one, counted round them. It has no effect once CUDA has started."""
    global _turn
    _turn = turn


def _after_fork() -> None:
    """The child has none of its parent's threads, and CUDA does not survive a fork."""
    global _lock
    _lock = threading.RLock()
    if _cuda_touched and not isinstance(_known.get("cuda"), str):
        _known["cuda"] = "this process was forked after CUDA had started; start it with multiprocessing's spawn"


def _start_cuda() -> Backend:
    global _cuda_touched
    _cuda_touched = True
    cuda = Cuda(_turn)
    try:
        self_test(cuda, on_cpu())
    except BackendError as error:
        raise CardRejected(str(error), cuda) from error
    return cuda


def _start(name: str) -> Backend:
    return _start_cuda() if name == "cuda" else Native() if name == "native" else NumPy()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def probe(name: str) -> Backend | str:
    """The named backend, started on first use, or the reason why it is not available."""
    with _lock:
        if name not in _known:
            try:
                _known[name] = _start(name)
            except BackendError as error:
                _known[name] = str(error)
                if isinstance(error, CardRejected):
                    _rejections.append(error)
                    _log.warning("warning: there is a GPU, but it is not used: %s", error)
        return _known[name]


def resolve(name: str) -> Backend:
    """Return the named backend. For "auto", that is the card if there is one, and else the best on the CPU."""
    is_auto = one_of("backend", name, NAMES) == "auto"
    found = probe("cuda" if is_auto else name)
    if not isinstance(found, str):
        return found
    if is_auto:
        return on_cpu()
    raise BackendError(f"the {name} backend is not available: {found}")


def on_cpu() -> Backend:
    """Return the quickest backend on the CPU. If that is only NumPy, the first call warns of it."""
    global _has_warned_of_numpy
    native = probe("native")
    if not isinstance(native, str):
        return native
    if not _has_warned_of_numpy:
        _has_warned_of_numpy = True
        _log.warning("warning: the CPU's work is done by NumPy, which is 10 to 30 times slower, because %s", native)
    return resolve("numpy")


def for_small_work(name: str) -> str:
    """Return the backend for work that is not worth a trip to the card. One that was asked for by name stays."""
    return on_cpu().name if name == "auto" else name


def rejected_card() -> CardRejected | None:
    """Return why a card that is present is not used, if that is so."""
    probe("cuda")
    return _rejections[0] if _rejections else None


def cuda_fault() -> str | None:
    """The error that made this process leave its GPU, if there was one."""
    return _faults[0] if _faults else None


def run(name: str, work: Callable[[Backend], T]) -> T:
    """Do `work` on the named backend. Under "auto", what fails on the GPU is redone on the CPU."""
    try:
        return work(resolve(name))
    except CudaCallFailed as error:
        if name != "auto":
            raise
        _log.warning("warning: this call runs on the CPU, as %s", error)
    except CudaFault as error:
        _faults.append(str(error))
        _known["cuda"] = f"it failed while in use, and stays off until a restart: {_faults[0]}"
        if name != "auto":
            raise BackendError(f"the cuda backend failed: {error}") from error
        _log.warning("warning: CUDA failed, so this batch and all later ones run on the CPU: %s", error)
    return work(on_cpu())
