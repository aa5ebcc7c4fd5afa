"""The `cuda` backend: kernels/ through cupy.RawModule."""

import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..values.checks import on_device
from ..values.hits import Hits
from ..values.threads import core_count
from ..values.vertices import Vertices
from .cuda_device import Device
from .cuda_projection import DeviceEstimate
from .cuda_vertices import VertexFeeder
from .rules import Count, Found, sorter_columns, with_room
from .settings import Settings
from .world import MOST_CRYSTALS, Singles, World, check_photons, singles_from

_DEPOSIT_WORDS = 5  # as in kernels/readout.h


def _first_columns(array: Any, count: int) -> np.ndarray:
    """Row by row. To copy a strided view, CuPy would compile a kernel of its own."""
    return np.stack([array[row, :count].get() for row in range(len(array))])


class Cuda:
    name = "cuda"

    def __init__(self, turn: int = 0) -> None:
        self._device = Device(turn)
        self._feeder = VertexFeeder(self._device)
        self._worlds: weakref.WeakKeyDictionary[World, list[Any]] = weakref.WeakKeyDictionary()
        self.detail = f"{self._device.name}, CuPy {self._device.cupy.__version__}"

    def vertices(self, method: str, settings: Settings, events: Sequence[Any], threads: int | None) -> Vertices:
        if on_device(events[0]):
            return self._feeder.from_device(f"vertex_{method}", settings, events)
        return self._feeder.from_host(f"vertex_{method}", settings, events, threads or core_count())

    def estimate(self, image: np.ndarray, sensitivity: np.ndarray, threads: int | None) -> DeviceEstimate:
        return DeviceEstimate(self._device, image, sensitivity)

    def transport(self, world: World, kind: int, places: np.ndarray, key: np.ndarray) -> Singles:
        check_photons(kind, places)
        device, cupy, n = self._device, self._device.cupy, places.shape[1]

        def work() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            if world not in self._worlds:
                self._worlds[world] = list(map(device.upload, (world.tables, world.detector.geometry, world.mu_map)))
            numbers, values = (
                cupy.empty((3, MOST_CRYSTALS * n), np.int32),
                cupy.empty((2, MOST_CRYSTALS * n), np.float32),
            )
            lost_kev, count = cupy.empty(n, np.float32), cupy.zeros(1, np.int32)
            deposits = cupy.empty((n, MOST_CRYSTALS, _DEPOSIT_WORDS), np.float32)
            given = device.upload(places, np.float32), *self._worlds[world]
            arrays = *given, numbers, values, lost_kev, count, deposits
            device.launch("transport", n, *arrays, n, kind, key, world.layout)
            filled = int(count.get()[0])
            return _first_columns(numbers, filled), _first_columns(values, filled), lost_kev.get()

        numbers, values, lost_kev = device.run_and_wait(work)
        order = np.argsort(numbers[0], kind="stable")  # one decay's singles were written in turn, by one thread
        return singles_from(numbers[:, order], values[:, order], lost_kev)

    def sort(self, hits: Hits, own: slice, rules: np.ndarray) -> Found:
        device, cupy = self._device, self._device.cupy

        def work(capacity: int) -> tuple[np.ndarray, np.ndarray]:
            rows, counts = cupy.empty((capacity, 4), np.int32), cupy.zeros(len(Count) + 1, np.int32)
            arrays = *map(device.upload, sorter_columns(hits)), rows, counts
            device.launch("sort", own.stop - own.start, *arrays, len(hits), own.start, own.stop, capacity, rules)
            counted = counts.get()
            return rows[: counted[-1]].get(), counted

        return with_room(lambda capacity: device.run_and_wait(lambda: work(capacity)), own.stop - own.start)
