"""The `native` backend: kernels/ compiled for this CPU. ctypes releases the GIL for each call."""

import ctypes
import math
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..values.errors import BackendError
from ..values.hits import Hits
from ..values.progress import checkpoint
from ..values.threads import core_count, in_threads, map_in_order, slices
from ..values.vertices import Vertices, arrays_of
from .cpu import DECAYS_AT_ONCE, new_vertices, on_host
from .cpu_projection import HostEstimate
from .projection import Pass, footprint_voxels, planes_in_reach
from .rules import Count, Found, most_rows, sorter_columns, with_room
from .settings import METHODS, Settings
from .world import MOST_CRYSTALS, Singles, World, check_photons, singles_from

_BY_LEVEL = ("portable", "avx2", "avx512")
_CHUNK = 32_768
_SPARE = 16  # floats after a volume, for the last run of lanes
_LISTED_RUNS, _FLOATS_A_RUN = 12_000, 22  # see kernels/cpu_projector.cpp
_MOST_SLABS = 8  # under way at once, one for each of the projector's threads
_PROJECTED = 100_000  # events that one float32 volume sums
_VISITS_PER_CALL = 1e8  # a fifth of a second, so that the work can be ended promptly


def _path(build: str) -> Path:
    return Path(__file__).with_name(f"libtrio_{build}.so")


def _load(build: str) -> ctypes.CDLL:
    try:
        library = ctypes.CDLL(str(_path(build)))
    except OSError as error:
        cause = f"cannot be loaded ({error})" if _path(build).exists() else "was not compiled at install"
        raise BackendError(
            f"the native module {cause}: install a C++17 compiler (g++ or clang++), then reinstall trio-gpu"
        ) from error
    if not hasattr(library, "trio_interface_6"):
        raise BackendError("the native module is that of an earlier release: reinstall trio-gpu")
    pointer, small, large = ctypes.c_void_p, ctypes.c_int, ctypes.c_longlong
    library.trio_reconstruct.argtypes = [small, large, small, pointer, pointer]
    library.trio_project.argtypes = [pointer] * 5 + [large] * 3 + [small] * 6
    library.trio_update.argtypes = [pointer] * 4 + [small] * 2 + [pointer]
    library.trio_transport.argtypes = [pointer] * 8 + [small] * 2 + [pointer] * 2
    library.trio_sort.argtypes = [pointer] * 7 + [small] * 4 + [large, pointer]
    library.trio_calibrate.argtypes = [pointer] * 9 + [small]
    for name in ("reconstruct", "project", "update", "sort", "calibrate"):
        getattr(library, f"trio_{name}").restype = None
    return library


def _pointers(*arrays: np.ndarray) -> list[int]:
    return [array.ctypes.data for array in arrays]


def _projected_parts(events: int, visits: float, voxels: int) -> list[slice]:
    """Return the parts into which the projector cuts the events, which together visit so many voxels.

    The threads have no say in it, since the parts set the order of the sums. There are up to 16, where the work is
    worth a slab for each, and more only to keep a float32 sum short. A power of two shares out evenly among threads.
    """
    worth = np.clip(visits / (8 * voxels + 5e5), 2 if visits > 1e6 else 1, 16)
    parts = 2 ** math.floor(math.log2(worth))
    while events > parts * _PROJECTED:
        parts *= 2
    return slices(events, max(math.ceil(events / parts), 1))


def instruction_sets() -> list[str]:
    """The builds that are installed and that this CPU can run, slowest first."""
    level = _load("portable").trio_cpu_level()
    return [build for build in _BY_LEVEL[: level + 1] if _path(build).exists()]


class Native:
    name = "native"
    decays_at_once = DECAYS_AT_ONCE

    def __init__(self, build: str | None = None) -> None:
        usable = instruction_sets()
        self.build = build or os.environ.get("TRIO_ISA") or usable[-1]
        if self.build not in [*usable, "scalar"]:
            raise BackendError(f"TRIO_ISA={self.build} cannot run here; choose from {', '.join(usable)}")
        self._library = _load(self.build)
        self.detail = f"{self.build} build, {core_count()} cores"

    def vertices(self, method: str, settings: Settings, events: Sequence[Any], threads: int | None) -> Vertices:
        positions, times, energies = on_host(events)
        found = new_vertices(len(times), settings, self.name)
        real = np.float32 if positions.dtype == energies.dtype == np.float32 else np.float64

        def work(part: slice) -> None:
            arrays = [
                np.require(positions[part], real, ("C", "A")),
                np.require(times[part], found.time_ps.dtype, ("C", "A")),
                np.require(energies[part], real, ("C", "A")),
                *(array[part] for array in arrays_of(found)),
                settings.detector.geometry,
                settings.response,
            ]
            pointers = (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))
            self._library.trio_reconstruct(
                METHODS.index(method), len(arrays[1]), real is np.float64, pointers, settings.layout.ctypes.data
            )

        threads = threads or core_count()
        in_threads(work, slices(len(times), min(_CHUNK, max(_CHUNK // 2, -(-len(times) // threads)))), threads)
        return found

    def _project(self, threads: int, what: Pass, rows: np.ndarray, image: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the back projection. Each part of the events fills a slab, and the slabs are summed in turn."""
        n, plane = len(values), image[0].size
        padded = np.zeros(image.size + _SPARE, np.float32)
        padded[:-_SPARE] = image.ravel()
        footprints = footprint_voxels(rows[:, :: 1 + n // 256], image.size)
        per_call = 1 + int(_VISITS_PER_CALL / footprints.max(initial=1000))
        room = _LISTED_RUNS + 8 * image.shape[2]

        def slab_of(part: slice) -> tuple[slice, np.ndarray]:
            planes = slice(0, 0) if what == Pass.FORWARD else planes_in_reach(rows[:, part], len(image))
            slab = np.zeros((planes.stop - planes.start) * plane + _SPARE, np.float32)
            scratch = np.empty(_FLOATS_A_RUN * room, np.float32)
            arrays = _pointers(rows, padded, values, slab, scratch)
            for begin in range(part.start, part.stop, per_call):
                checkpoint()
                events = n, begin, min(begin + per_call, part.stop)
                self._library.trio_project(*arrays, *events, room, *image.shape[::-1], planes.start, what)
            return planes, slab[:-_SPARE].reshape(-1, *image.shape[1:])

        parts = _projected_parts(n, n * footprints.sum() / max(len(footprints), 1), image.size)
        total = np.zeros(image.shape, np.float32)
        for planes, slab in map_in_order(slab_of, parts, min(threads, _MOST_SLABS, max(len(parts), 1))):
            total[planes] += slab
        return total

    def _update(
        self, threads: int, image: np.ndarray, sensitivity: np.ndarray, back: np.ndarray, step: np.ndarray
    ) -> np.ndarray:
        following = np.empty_like(image)

        def work(planes: slice) -> None:
            volumes = _pointers(image, sensitivity, back, following)
            self._library.trio_update(*volumes, planes.start, planes.stop, step.ctypes.data)

        in_threads(work, slices(len(image), 1 + (1 << 19) // image[0].size), threads)
        return following

    def estimate(self, image: np.ndarray, sensitivity: np.ndarray, threads: int | None) -> HostEstimate:
        project, update = (partial(kernel, threads or core_count()) for kernel in (self._project, self._update))
        return HostEstimate(project, update, *(np.ascontiguousarray(a, np.float32) for a in (image, sensitivity)))

    def transport(self, world: World, kind: int, places: np.ndarray, items: np.ndarray, key: np.ndarray) -> Singles:
        check_photons(kind, places, items)
        places, items, n = np.ascontiguousarray(places, np.float32), np.ascontiguousarray(items, np.uint32), len(items)
        numbers, values = np.empty((3, MOST_CRYSTALS * n), np.int32), np.empty((2, MOST_CRYSTALS * n), np.float32)
        lost_kev = np.empty(n, np.float32)
        tables = world.tables, world.detector.geometry, world.mu_map
        arrays = _pointers(places, items, *tables, numbers, values, lost_kev)
        count = self._library.trio_transport(*arrays, n, kind, *_pointers(key, world.layout))
        return singles_from(numbers[:, :count], values[:, :count], lost_kev)

    def sort(self, hits: Hits, own: slice, rules: np.ndarray) -> Found:
        columns = sorter_columns(hits)

        def work(capacity: int) -> tuple[np.ndarray, np.ndarray]:
            rows, counts = np.empty((capacity, 4), np.int32), np.empty(len(Count) + 1, np.int64)
            sizes = len(hits), own.start, own.stop, capacity, most_rows(own.stop - own.start)
            self._library.trio_sort(*_pointers(*columns, rows, counts), *sizes, rules.ctypes.data)
            return rows, counts

        return with_room(work, own.stop - own.start)

    def calibrate(self, hits: Hits, table: np.ndarray, curves: np.ndarray) -> Hits:
        """Of hits with the label `crystal`. kernels/cpu_calibration.cpp has the tables' layout."""
        columns = (hits.labels["crystal"], np.int32), (hits.time_ps, np.int64), (hits.energy_kev, np.float32)
        given, n = [np.require(column, kind, ("C", "A")) for column, kind in columns], len(hits)
        has_more = len(hits.labels) > 1  # which follow by the row that each single came from
        tags = np.arange(n, dtype=np.int32) if has_more else given[0]
        values, times, carried = np.empty((4, n), np.float32), np.empty(n, np.int64), np.empty(n, np.int32)
        self._library.trio_calibrate(*_pointers(*given, table, curves, tags, values, times, carried), n)
        labels = {name: column.take(carried) for name, column in hits.labels.items()} if has_more else {}
        x, y, z, energy = values
        return Hits(x, y, z, times, energy, labels or {"crystal": carried})
