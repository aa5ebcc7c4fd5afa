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


class Cuda:
    name = "cuda"
    decays_at_once = 1 << 18  # a thread for each fills an H100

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

    def _tables_of(self, world: World) -> list[Any]:
        """Return the world's cross sections, geometry and mu-map on the card, where they stay while it lives."""
        if world not in self._worlds:
            self._worlds[world] = list(map(self._device.upload, (world.tables, world.detector.geometry, world.mu_map)))
        return self._worlds[world]

    def transport(self, world: World, kind: int, places: np.ndarray, items: np.ndarray, key: np.ndarray) -> Singles:
        check_photons(kind, places, items)
        device, cupy, n = self._device, self._device.cupy, places.shape[1]

        def work() -> Singles:
            decays = device.upload(places, np.float32), device.upload(items, np.uint32)
            deposits = cupy.empty((n, MOST_CRYSTALS, _DEPOSIT_WORDS), np.float32)
            tally = cupy.empty((3, n), np.float32)
            device.launch("transport", n, *decays, *self._tables_of(world), deposits, tally, n, kind, key, world.layout)
            lost_kev, _, singles_of_decay = tally.get()

            first_row = np.zeros(n + 1, np.int32)
            np.cumsum(singles_of_decay.astype(np.int32), out=first_row[1:])
            singles = int(first_row[-1])
            on_card = cupy.empty((5, singles), np.int32)
            device.launch("write_singles", n, deposits, tally, device.upload(first_row), on_card, n, singles)
            columns = on_card.get()
            return singles_from(columns[:3], columns[3:].view(np.float32), lost_kev)

        return device.run_and_wait(work)

    def sort(self, hits: Hits, own: slice, rules: np.ndarray) -> Found:
        device, cupy, singles = self._device, self._device.cupy, own.stop - own.start
        columns = device.staged(sorter_columns(hits))

        def work(capacity: int) -> tuple[np.ndarray, np.ndarray]:
            rows, counts = cupy.empty((capacity, 4), np.int32), cupy.zeros(len(Count) + 1, np.uint64)
            arrays = *map(device.upload, columns), rows, counts
            device.launch("sort", singles, *arrays, len(hits), own.start, own.stop, capacity, rules)
            counted = counts.get()
            return rows[: min(int(counted[-1]), capacity)].get(), counted

        return with_room(lambda capacity: device.run_and_wait(lambda: work(capacity)), singles)
