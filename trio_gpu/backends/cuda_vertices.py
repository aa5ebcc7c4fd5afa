"""Feeding the vertex kernel: inputs are staged by several threads, and results land where they stay."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from ..values.errors import InputError
from ..values.threads import core_count, slices
from ..values.vertices import Vertices, arrays_of, result_layout
from .cpu import new_vertices
from .cuda_device import Device, empty_pinned, guarded
from .cuda_pinned import PinnedResults
from .cuda_source import BLOCK
from .settings import Settings

_MOST_EVENTS = 1 << 18  # per launch: fills any card, and stays far from a display's watchdog
_SLOTS = 3  # one chunk uploading, one computing, one downloading
_STAGED_EVENTS = 1 << 15  # by one thread at a time
_MOST_STAGERS = 8  # more would only wait for memory
_INPUTS = [((3, 3), np.float32), ((3,), np.int64), ((3,), np.float32)]
_ARRAYS = _INPUTS + result_layout(integer_times=True)  # either kind of clock travels as eight bytes
_BYTES = [int(np.prod(shape)) * np.dtype(dtype).itemsize for shape, dtype in _ARRAYS]


class _Slot:
    """A stream with its pinned and device buffers. Each chunk in flight has its own."""

    def __init__(self, cupy: Any, size: int) -> None:
        self.size, self.stream = size, cupy.cuda.Stream(non_blocking=True)
        self.inputs = [empty_pinned((size, *shape), dtype) for shape, dtype in _INPUTS]
        with self.stream:  # another stream's arena can give a block on which the caller's kernel is still pending
            self.device = [cupy.empty((size, *shape), dtype) for shape, dtype in _ARRAYS]
        self.results: list[np.ndarray] = []  # only for results that are not pinned themselves

    def landing(self, n: int) -> list[np.ndarray]:
        self.results = self.results or [empty_pinned((self.size, *shape), dtype) for shape, dtype in _ARRAYS[3:]]
        return [array[:n] for array in self.results]


def _copy(targets: Sequence[np.ndarray], sources: Sequence[np.ndarray], part: slice) -> None:
    with np.errstate(over="ignore"):
        for target, source in zip(targets, sources, strict=True):
            target[part] = source[part]


class VertexFeeder:
    def __init__(self, device: Device) -> None:
        self._device, self._pinned = device, PinnedResults(device.cupy)
        self._hosted: tuple[np.ndarray, ...] = ()
        self._tables: list[Any] = []
        self._slots: dict[int, _Slot] = {}
        self._stagers = ThreadPoolExecutor(min(core_count(), _MOST_STAGERS), "trio-stage")
        free = device.run(device.free_bytes)
        self._chunk = int(min(_MOST_EVENTS, max(BLOCK, free // 4 // (_SLOTS * sum(_BYTES)))))

    def _upload_tables(self, settings: Settings) -> None:
        """The last scanner's stay on the card. They are whole before any stream reads them."""
        wanted = settings.detector.geometry, settings.response
        if list(map(id, wanted)) != list(map(id, self._hosted)):
            with self._device.stream:
                self._tables, self._hosted = list(map(self._device.upload, wanted)), wanted
            self._device.stream.synchronize()

    def _slot(self, turn: int, n: int) -> _Slot:
        """Made when first needed, and made anew when a larger one is."""
        number = turn % _SLOTS
        if number not in self._slots or self._slots[number].size < n:
            self._slots.pop(number, None)
            self._slots[number] = _Slot(self._device.cupy, min(self._chunk, 1 << (n - 1).bit_length()))
        return self._slots[number]

    def _copy_together(self, targets: Sequence[np.ndarray], sources: Sequence[np.ndarray], threads: int) -> None:
        n = len(targets[0])
        parts = slices(n, max(_STAGED_EVENTS, -(-n // min(threads, _MOST_STAGERS))))
        others: list[Future] = [self._stagers.submit(_copy, targets, sources, part) for part in parts[1:]]
        try:
            _copy(targets, sources, parts[0])
        finally:
            wait(others)
        for other in others:
            other.result()

    def _send(self, slot: _Slot, kernel: str, settings: Settings, results: Sequence[np.ndarray]) -> None:
        n = len(results[0])
        arrays = [array[:n] for array in slot.device]
        with slot.stream:
            for host, array in zip(slot.inputs, arrays, strict=False):
                array.set(host[:n], stream=slot.stream)
            self._device.launch(kernel, n, *arrays, *self._tables, n, settings.layout)
            for host, array in zip(results, arrays[3:], strict=True):
                array.get(stream=slot.stream, out=host.view(array.dtype), blocking=False)

    def _pipeline(self, kernel: str, settings: Settings, events: Sequence[np.ndarray], threads: int) -> Vertices:
        self._upload_tables(settings)
        pinned = self._pinned.new(len(events[1]), settings)
        found = new_vertices(len(events[1]), settings, "cuda") if pinned is None else pinned
        parts = slices(len(found), self._chunk)
        results = [[array[part] for array in arrays_of(found)] for part in parts]
        try:
            for turn in range(len(parts) + _SLOTS):
                if turn >= _SLOTS:  # collect the chunk that used this slot last
                    slot, mine = self._slots[turn % _SLOTS], results[turn - _SLOTS]
                    slot.stream.synchronize()
                    if pinned is None:
                        landed = [a.view(b.dtype) for a, b in zip(slot.landing(len(mine[0])), mine, strict=True)]
                        self._copy_together(mine, landed, threads)
                if turn < len(parts):
                    n = len(results[turn][0])
                    slot = self._slot(turn, n)
                    positions, times, energies = (array[:n] for array in slot.inputs)
                    staged = positions, times.view(found.time_ps.dtype), energies
                    self._copy_together(staged, [given[parts[turn]] for given in events], threads)
                    self._send(slot, kernel, settings, slot.landing(n) if pinned is None else results[turn])
        finally:  # after an error too, no copy may still be under way
            for slot in self._slots.values():
                slot.stream.synchronize()
        return found

    def from_host(self, kernel: str, settings: Settings, events: Sequence[np.ndarray], threads: int) -> Vertices:
        return self._device.run(lambda: self._pipeline(kernel, settings, events, threads))

    def from_device(self, kernel: str, settings: Settings, events: Sequence[Any]) -> Vertices:
        device, cupy = self._device, self._device.cupy
        if {array.device.id for array in events} | {guarded(lambda: cupy.cuda.Device().id)} != {device.number}:
            raise InputError(
                f"CuPy inputs must be on device {device.number}; choose the card with CUDA_VISIBLE_DEVICES"
            )
        # The results belong to the caller's stream, which must also have finished writing the inputs.
        found = guarded(lambda: new_vertices(len(events[1]), settings, "cuda", cupy.empty))
        guarded(lambda: cupy.cuda.get_current_stream().synchronize())
        types = (np.float32, found.time_ps.dtype, np.float32)

        def work() -> None:
            self._upload_tables(settings)
            for part in slices(len(found), self._chunk):
                n = part.stop - part.start
                arrays = [cupy.ascontiguousarray(a[part], dtype) for a, dtype in zip(events, types, strict=True)]
                arrays += [array[part] for array in arrays_of(found)]
                arrays[1], arrays[4] = arrays[1].view(np.int64), arrays[4].view(np.int64)
                device.launch(kernel, n, *arrays, *self._tables, n, settings.layout)

        device.run_and_wait(work)
        return found
