"""The `cuda` backend: kernels/ through cupy.RawModule. One thread of ours does all GPU work."""

import importlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from ..values.checks import on_device
from ..values.errors import BackendError, InputError
from ..values.threads import slices
from ..values.vertices import Vertices, arrays_of, result_layout
from .cpu import new_vertices
from .cuda_source import BLOCK, OPTIONS, SIGNATURES, source
from .settings import Pass, footprint_voxels

T = TypeVar("T")

_MOST_EVENTS = 1 << 18  # per launch: fills any card, and stays far from a display's watchdog
_MOST_VISITS = 5e8  # voxels per launch of the projector, for the same reason
_SLOTS = 3  # one chunk uploading, one computing, one downloading
_INPUTS = [((3, 3), np.float32), ((3,), np.int64), ((3,), np.float32)]
_ARRAYS = _INPUTS + result_layout(integer_times=True)  # either kind of clock travels as eight bytes
_EVENT_BYTES = sum(int(np.prod(shape)) * np.dtype(dtype).itemsize for shape, dtype in _ARRAYS)


class CudaFault(BackendError):
    """CUDA raised an error. Some are sticky, so the GPU is not used again by this process."""


class _Slot:
    """A stream with its pinned and device buffers. Each chunk in flight has its own."""

    def __init__(self, cupy: Any, size: int) -> None:
        pinned = importlib.import_module("cupyx").empty_pinned
        self.stream = cupy.cuda.Stream(non_blocking=True)
        self.host = [pinned((size, *shape), dtype) for shape, dtype in _ARRAYS]
        self.device = [cupy.empty((size, *shape), dtype) for shape, dtype in _ARRAYS]


class Cuda:
    name = "cuda"

    def __init__(self) -> None:
        try:
            self._cupy = importlib.import_module("cupy")
        except ImportError as error:
            raise BackendError(
                f"CuPy cannot be imported ({error}): install the 'cuda12' or 'cuda13' extra, "
                "with pip install '.[cuda12]' in the trio-gpu checkout"
            ) from error
        except OSError as error:
            raise BackendError(f"CuPy cannot start ({error}): point CUPY_CACHE_DIR at a writable folder") from error
        self._owner = ThreadPoolExecutor(1, thread_name_prefix="trio-gpu")
        try:
            self._on_gpu_thread(self._start)
        except CudaFault as error:
            self._owner.shutdown()
            raise BackendError(
                f"CUDA cannot start ({error}): it needs an NVIDIA GPU, and a driver from 525 on for the "
                "'cuda12' extra or from 580 on for 'cuda13'"
            ) from error

    def _start(self) -> None:
        cupy = self._cupy
        if cupy.cuda.runtime.getDeviceCount() < 1:
            raise RuntimeError("no CUDA device")
        cupy.cuda.Device(0).use()
        module = cupy.RawModule(code=source(), options=OPTIONS)
        self._kernels = {name: module.get_function(name) for name in SIGNATURES}
        free, _ = cupy.cuda.runtime.memGetInfo()
        self._chunk = int(min(_MOST_EVENTS, max(BLOCK, free // 4 // (_SLOTS * _EVENT_BYTES))))
        self._slots = [_Slot(cupy, self._chunk) for _ in range(_SLOTS)]
        cupy.cuda.get_current_stream().synchronize()
        name = cupy.cuda.runtime.getDeviceProperties(0)["name"].decode()
        self.detail = f"{name}, CuPy {cupy.__version__}"

    def _on_gpu_thread(self, work: Callable[[], T]) -> T:
        return self._guarded(self._owner.submit(work).result)

    @staticmethod
    def _guarded(work: Callable[[], T]) -> T:
        try:
            return work()
        except Exception as error:  # CuPy's runtime, driver, compiler and memory errors share no other base
            raise CudaFault(f"{type(error).__name__}: {error}") from error

    def _launch(self, name: str, n: int, *arguments: Any) -> None:
        cast = []
        for kind, value in zip(SIGNATURES[name], arguments, strict=True):
            if not isinstance(kind, str):
                cast.append(np.asarray(value, kind).reshape(1) if kind.names else kind.type(value))
            elif on_device(value) and value.dtype == kind and value.flags.c_contiguous:
                cast.append(value)
            else:
                raise TypeError(f"{name} needs a C-contiguous {kind} device array as argument {len(cast)}")
        self._kernels[name]((-(-n // BLOCK),), (BLOCK,), tuple(cast))

    def vertices(self, method: str, settings: np.ndarray, events: Sequence[Any], threads: int | None) -> Vertices:
        n, kernel = len(events[1]), f"vertex_{method}"
        if not on_device(events[0]):
            found = new_vertices(n, settings, self.name)
            self._on_gpu_thread(lambda: self._from_host(kernel, settings, events, found))
            return found
        if any(array.device.id != 0 for array in events) or self._cupy.cuda.Device().id != 0:
            raise InputError("CuPy inputs must be on device 0; choose the card with CUDA_VISIBLE_DEVICES")
        # The results belong to the caller's stream, which must also have finished writing the inputs.
        found = self._guarded(lambda: new_vertices(n, settings, self.name, self._cupy.empty))
        self._guarded(lambda: self._cupy.cuda.get_current_stream().synchronize())
        self._on_gpu_thread(lambda: self._from_device(kernel, settings, events, found))
        return found

    def _from_host(self, kernel: str, settings: np.ndarray, events: Sequence[np.ndarray], found: Vertices) -> None:
        clock, parts = found.time_ps.dtype, slices(len(found), self._chunk)
        for turn in range(len(parts) + _SLOTS):
            slot = self._slots[turn % _SLOTS]
            if turn >= _SLOTS:  # collect the chunk that used this slot last
                part = parts[turn - _SLOTS]
                slot.stream.synchronize()
                for array, host in zip(arrays_of(found), slot.host[3:], strict=True):
                    array[part] = host[: part.stop - part.start].view(array.dtype)
            if turn < len(parts):
                part = parts[turn]
                n = part.stop - part.start
                hosts, devices = [array[:n] for array in slot.host], [array[:n] for array in slot.device]
                with slot.stream, np.errstate(over="ignore"):
                    for given, host, device in zip(events, hosts, devices, strict=False):
                        (host.view(clock) if host.dtype == np.int64 else host)[...] = given[part]
                        device.set(host, stream=slot.stream)
                    self._launch(kernel, n, *devices, n, settings)
                    for host, device in zip(hosts[3:], devices[3:], strict=True):
                        device.get(stream=slot.stream, out=host, blocking=False)

    def _from_device(self, kernel: str, settings: np.ndarray, events: Sequence[Any], found: Vertices) -> None:
        types = (np.float32, found.time_ps.dtype, np.float32)
        with self._slots[0].stream as stream:
            for part in slices(len(found), self._chunk):
                n = part.stop - part.start
                arrays = [self._cupy.ascontiguousarray(a[part], dtype) for a, dtype in zip(events, types, strict=True)]
                arrays += [array[part] for array in arrays_of(found)]
                arrays[1], arrays[4] = arrays[1].view(np.int64), arrays[4].view(np.int64)
                self._launch(kernel, n, *arrays, n, settings)
            stream.synchronize()

    def project(
        self, what: Pass, rows: np.ndarray, image: np.ndarray, values: np.ndarray, threads: int | None
    ) -> np.ndarray:
        def upload(array: np.ndarray) -> Any:
            return self._cupy.asarray(np.ascontiguousarray(array, np.float32))

        def work() -> np.ndarray:
            visits = footprint_voxels(rows, image.size).sum()
            size = int(np.clip(len(values) * _MOST_VISITS / (1 + visits), BLOCK, self._chunk))
            with self._slots[0].stream:
                volume, back = upload(image), self._cupy.zeros(image.shape, np.float32)
                for part in slices(len(values), size):
                    mine, n = upload(values[part]), part.stop - part.start
                    self._launch("project", n, upload(rows[:, part]), volume, mine, back, n, *image.shape[::-1], what)
                    values[part] = mine.get()
                return back.get()

        return self._on_gpu_thread(work)
