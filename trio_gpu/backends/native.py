"""The `native` backend: kernels/ compiled for this CPU. ctypes releases the GIL for each call."""

import ctypes
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..values.errors import BackendError
from ..values.threads import core_count, in_threads, slices
from ..values.vertices import Vertices, arrays_of
from .cpu import new_vertices, on_host
from .settings import METHODS, Pass

_BY_LEVEL = ("portable", "avx2", "avx512")
_CHUNK = 32_768
_SPARE = 16  # floats after a volume, for the last run of lanes
_MOST_VOLUMES = 8  # each projector thread adds into a volume of its own
_PROJECTED = 100_000  # events per call: keeps float32 sums short, and Ctrl-C prompt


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
    pointer, small, large = ctypes.c_void_p, ctypes.c_int, ctypes.c_longlong
    library.trio_reconstruct.argtypes = [small, large, small, pointer, pointer]
    library.trio_project.argtypes = [pointer] * 4 + [large] * 3 + [small] * 4
    library.trio_reconstruct.restype = library.trio_project.restype = None
    return library


def instruction_sets() -> list[str]:
    """The builds that are installed and that this CPU can run, slowest first."""
    level = _load("portable").trio_cpu_level()
    return [build for build in _BY_LEVEL[: level + 1] if _path(build).exists()]


class Native:
    name = "native"

    def __init__(self, build: str | None = None) -> None:
        usable = instruction_sets()
        self.build = build or os.environ.get("TRIO_ISA") or usable[-1]
        if self.build not in [*usable, "scalar"]:
            raise BackendError(f"TRIO_ISA={self.build} cannot run here; choose from {', '.join(usable)}")
        self._library = _load(self.build)
        self.detail = f"{self.build} build, {core_count()} cores"

    def vertices(self, method: str, settings: np.ndarray, events: Sequence[Any], threads: int | None) -> Vertices:
        positions, times, energies = on_host(events)
        found = new_vertices(len(times), settings, self.name)
        real = np.float32 if positions.dtype == energies.dtype == np.float32 else np.float64

        def work(part: slice) -> None:
            arrays = [
                np.require(positions[part], real, ("C", "A")),
                np.require(times[part], found.time_ps.dtype, ("C", "A")),
                np.require(energies[part], real, ("C", "A")),
                *(array[part] for array in arrays_of(found)),
            ]
            pointers = (ctypes.c_void_p * 8)(*(array.ctypes.data for array in arrays))
            self._library.trio_reconstruct(
                METHODS.index(method), len(arrays[1]), real is np.float64, pointers, settings.ctypes.data
            )

        threads = threads or core_count()
        in_threads(work, slices(len(times), min(_CHUNK, max(_CHUNK // 2, -(-len(times) // threads)))), threads)
        return found

    def project(
        self, what: Pass, rows: np.ndarray, image: np.ndarray, values: np.ndarray, threads: int | None
    ) -> np.ndarray:
        rows, n = np.require(rows, np.float32, ("C", "A")), len(values)
        threads = min(threads or core_count(), _MOST_VOLUMES, 1 + n // 64)
        padded = np.zeros(image.size + _SPARE, np.float32)
        padded[:-_SPARE] = image.ravel()
        total = np.zeros(image.shape, np.float32)

        def work(job: tuple[np.ndarray, int, int]) -> None:
            back, begin, end = job
            pointers = (array.ctypes.data for array in (rows, padded, values, back))
            self._library.trio_project(*pointers, n, begin, end, *image.shape[::-1], what)

        for part in slices(n, _PROJECTED * threads):
            backs = np.zeros((threads, padded.size), np.float32)
            edges = np.linspace(part.start, part.stop, threads + 1).astype(int).tolist()
            in_threads(work, list(zip(backs, edges, edges[1:], strict=False)), threads)
            for back in backs:
                total += back[:-_SPARE].reshape(image.shape)
        return total
