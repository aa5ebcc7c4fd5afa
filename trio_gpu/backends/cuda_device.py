"""The card: starting CuPy, launching kernels, and the one thread of ours that does all GPU work."""

import ctypes
import importlib
import importlib.metadata
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from ..values.checks import on_device
from ..values.errors import BackendError, InputError, install_advice
from .cuda_source import BLOCK, OPTIONS, SIGNATURES, source

T = TypeVar("T")


class CudaFault(BackendError):
    """CUDA raised an error. Some are sticky, so the GPU is not used again by this process."""


class CudaCallFailed(BackendError):
    """This call failed, and left the card as it was. The next may work."""


class CudaOutOfMemory(CudaCallFailed):
    """This call did not fit on the card."""


class CardRejected(BackendError):
    """There is a card, but it cannot be used. `backend` is there if it runs, and only its results are wrong."""

    def __init__(self, message: str, backend: Any = None) -> None:
        super().__init__(message)
        self.backend = backend


def _is_from_cupy(error: Exception) -> bool:
    """CuPy's runtime, driver, compiler and memory errors share no base class."""
    return type(error).__module__.partition(".")[0] in ("cupy", "cupy_backends")


def guarded(work: Callable[[], T]) -> T:
    """No error of CuPy's own gets past this. The host's lack of memory does, since the CPU would lack it too."""
    try:
        return work()
    except (BackendError, InputError):
        raise
    except Exception as error:
        message = f"{type(error).__name__}: {error}"
        if not _is_from_cupy(error):
            if isinstance(error, MemoryError):
                raise
            raise CudaCallFailed(f"the GPU's code raised {message}") from error
        if isinstance(error, MemoryError) or getattr(error, "status", None) == 2:  # 2: an allocation failed
            raise CudaOutOfMemory(f"the GPU is out of memory ({message})") from error
        raise CudaFault(message) from error


def load_matching_nvrtc() -> None:
    """Beside NVRTC 13, CuPy for CUDA 12 would take that one, whose code a 12.x driver refuses."""
    with suppress(importlib.metadata.PackageNotFoundError, OSError):
        importlib.metadata.distribution("cupy-cuda12x")
        for file in importlib.metadata.files("nvidia-cuda-nvrtc-cu12") or ():
            if file.name in ("libnvrtc.so.12", "nvrtc64_120_0.dll"):
                ctypes.CDLL(str(file.locate()))


def _refusal(message: str, seen_by_cuda: bool = False) -> BackendError:
    present = seen_by_cuda or (os.path.exists("/dev/nvidia0") and os.environ.get("CUDA_VISIBLE_DEVICES") != "")
    return (CardRejected if present else BackendError)(message)


def import_cupy() -> Any:
    try:
        load_matching_nvrtc()
        return importlib.import_module("cupy")
    except ImportError as error:
        advice = f"install the 'cuda12' or 'cuda13' extra: {install_advice('cuda12')}"
        raise _refusal(f"CuPy cannot be imported ({error}): {advice}") from error
    except OSError as error:
        raise _refusal(f"CuPy cannot start ({error}): point CUPY_CACHE_DIR at a writable folder") from error


def empty_pinned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    return importlib.import_module("cupyx").empty_pinned(shape, dtype)


def versions() -> str | None:
    """NVRTC's and the driver's, which need no card. None without CuPy."""
    try:
        cuda = import_cupy().cuda
        nvrtc, driver = guarded(lambda: (cuda.nvrtc.getVersion(), cuda.runtime.driverGetVersion()))
    except BackendError:
        return None
    for_cuda = f"driver for CUDA {driver // 1000}.{driver % 1000 // 10}" if driver else "no driver"
    return f"NVRTC {nvrtc[0]}.{nvrtc[1]}, {for_cuda}"


class Device:
    """`turn` chooses among several cards, going round them."""

    def __init__(self, turn: int = 0) -> None:
        self.cupy, self._cards = import_cupy(), 0
        self._owner = ThreadPoolExecutor(1, thread_name_prefix="trio-gpu")
        try:
            self.run(lambda: self._start(turn))
        except BackendError as error:
            self._owner.shutdown()
            needs = "an NVIDIA GPU, and a driver from 525 on for the 'cuda12' extra or from 580 on for 'cuda13'"
            raise _refusal(f"CUDA cannot start ({error}): it needs {needs}", self._cards > 0) from error

    def _start(self, turn: int) -> None:
        cuda = self.cupy.cuda
        self._cards = cuda.runtime.getDeviceCount()
        if self._cards < 1:
            raise RuntimeError("no CUDA device")
        self.number = turn % self._cards
        cuda.Device(self.number).use()
        module = self.cupy.RawModule(code=source(), options=OPTIONS)
        self._kernels = {name: module.get_function(name) for name in SIGNATURES}
        self.stream = cuda.Stream(non_blocking=True)
        self.name = cuda.runtime.getDeviceProperties(self.number)["name"].decode()

    def run(self, work: Callable[[], T]) -> T:
        """Callers are served in turn, so keep each piece of work short."""
        return guarded(self._owner.submit(work).result)

    def run_and_wait(self, work: Callable[[], T]) -> T:
        """The same, on the device's own stream, and to its end."""

        def whole() -> T:
            with self.stream:
                try:
                    return work()
                finally:
                    self.stream.synchronize()

        return self.run(whole)

    def free_bytes(self) -> int:
        """With what CuPy's pool holds idle."""
        return int(self.cupy.cuda.runtime.memGetInfo()[0] + self.cupy.get_default_memory_pool().free_bytes())

    def staged(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return copies in pinned memory, which `upload` sends from where they lie.

        The caller's thread does the copying, so many callers do not queue for the one thread that works the card.
        """
        pinned = self.run(lambda: [empty_pinned(array.shape, array.dtype) for array in arrays])
        for target, array in zip(pinned, arrays, strict=True):
            np.copyto(target, array)
        return pinned

    def upload(self, array: np.ndarray, dtype: Any = None) -> Any:
        return self.cupy.asarray(np.ascontiguousarray(array, dtype))

    def launch(self, name: str, threads: int, *arguments: Any) -> None:
        cast = []
        for kind, value in zip(SIGNATURES[name], arguments, strict=True):
            if not isinstance(kind, str):
                cast.append(np.asarray(value, kind).reshape(1) if kind.names else kind.type(value))
            elif on_device(value) and value.dtype == kind and value.flags.c_contiguous:
                cast.append(value)
            else:
                raise TypeError(f"{name} needs a C-contiguous {kind} device array as argument {len(cast)}")
        if threads:
            self._kernels[name]((-(-threads // BLOCK),), (BLOCK,), tuple(cast))
