"""The `numpy` backend: always there, with every feature."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..values.hits import Hits
from ..values.threads import in_threads, slices
from ..values.vertices import Vertices, arrays_of
from .cpu import DECAYS_AT_ONCE, new_vertices, on_host
from .cpu_projection import HostEstimate
from .numpy_kernels import projector, sorter, transport, update, vertex
from .rules import Found, sorter_columns
from .settings import Settings
from .world import Singles, World

_CHUNK = 16_384  # the working set stays in the cache, and the cost of each call is spread thin


class NumPy:
    name = "numpy"
    detail = f"NumPy {np.__version__}"
    decays_at_once = DECAYS_AT_ONCE

    def vertices(self, method: str, settings: Settings, events: Sequence[Any], threads: int | None) -> Vertices:
        positions, times, energies = on_host(events)
        found = new_vertices(len(times), settings, self.name)

        def work(part: slice) -> None:
            clock = times[part].astype(found.time_ps.dtype)
            with np.errstate(all="ignore"):
                results = vertex.reconstruct(method, settings, positions[part], clock, energies[part])
            for array, result in zip(arrays_of(found), results, strict=True):
                array[part] = result

        in_threads(work, slices(len(times), _CHUNK), threads or 1)
        return found

    def estimate(self, image: np.ndarray, sensitivity: np.ndarray, threads: int | None) -> HostEstimate:
        return HostEstimate(projector.project, update.update, image.astype(np.float32), sensitivity.astype(np.float32))

    def transport(self, world: World, kind: int, places: np.ndarray, items: np.ndarray, key: np.ndarray) -> Singles:
        with np.errstate(all="ignore"):
            return transport.transport(world, kind, places.astype(np.float32), items, key[0])

    def sort(self, hits: Hits, own: slice, rules: np.ndarray) -> Found:
        with np.errstate(all="ignore"):
            return sorter.sort(sorter_columns(hits), own, rules[0])
