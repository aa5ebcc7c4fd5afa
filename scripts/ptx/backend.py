"""The cuda backend, with its launches run from PTX on the CPU."""

import re
import weakref
from collections import defaultdict
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from trio_gpu.backends.cpu import new_vertices
from trio_gpu.backends.cuda import Cuda
from trio_gpu.backends.cuda_source import BLOCK, SIGNATURES, source
from trio_gpu.backends.settings import Settings
from trio_gpu.values.vertices import Vertices, arrays_of

from .module import Cost, Error, Module


class OnCard(np.ndarray):
    def get(self) -> np.ndarray:
        return np.array(self)


def _read_only(name: str) -> list[bool]:
    """Which parameters the source declares const."""
    declared = re.search(rf"\) {'name' if name.startswith('vertex') else name}\(([^)]*)\)", source())
    assert declared is not None
    return ["const" in parameter for parameter in declared[1].split(",")]


class PtxDevice:
    def __init__(self, module: Module, error: Error) -> None:
        self._module, self._error = module, error
        self.costs: dict[str, Cost] = defaultdict(Cost)
        self.cupy = SimpleNamespace(
            zeros=lambda shape, dtype: np.zeros(shape, dtype).view(OnCard),
            empty=lambda shape, dtype: np.full(shape, -77, dtype).view(OnCard),
        )

    def run_and_wait(self, work: Callable[[], Any]) -> Any:
        return work()

    def free_bytes(self) -> int:
        return 1 << 30

    def staged(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        return list(arrays)

    def upload(self, array: np.ndarray, dtype: Any = None) -> OnCard:
        return np.array(array, dtype, order="C").view(OnCard)

    def launch(self, name: str, threads: int, *arguments: Any) -> None:
        cast = []
        for kind, const, value in zip(SIGNATURES[name], _read_only(name), arguments, strict=True):
            if isinstance(kind, str):
                assert value.dtype == kind
                cast.append(value.view())
                cast[-1].flags.writeable = not const
            else:
                cast.append(np.asarray(value, kind).reshape(1)[0])
        self.costs[name] += self._module.launch(name, -(-threads // BLOCK), BLOCK, cast, self._error)


class PtxBackend(Cuda):
    def __init__(self, module: Module, error: Error = Error.NONE) -> None:
        self.device = PtxDevice(module, error)
        self._device, self._worlds = self.device, weakref.WeakKeyDictionary()  # type: ignore[assignment]

    def vertices(self, method: str, settings: Settings, events: Sequence[Any], threads: int | None) -> Vertices:
        found = new_vertices(len(events[1]), settings, self.name)
        types = np.float32, found.time_ps.dtype, np.float32
        arrays = [*map(self.device.upload, events, types), *arrays_of(found)]
        arrays[1], arrays[4] = arrays[1].view(np.int64), arrays[4].view(np.int64)
        tables = map(self.device.upload, (settings.detector.geometry, settings.response))
        self.device.launch(f"vertex_{method}", len(found), *arrays, *tables, len(found), settings.layout)
        return found
