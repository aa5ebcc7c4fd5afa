"""The CUDA source as CuPy gets it, and the kernels' declared signatures."""

import re
from pathlib import Path

import numpy as np

from .projection import STEP
from .rules import RULES
from .settings import METHODS, SETTINGS
from .world import KEY, WORLD

BLOCK = 128
OPTIONS = ("--std=c++17",)
DRIVERS = ("cuda_vertex.cu", "cuda_projector.cu", "cuda_transport.cu", "cuda_sorter.cu")

# CuPy checks neither the number nor the types of arguments, so every launch is cast from these.
# A string is a device array of that type, and a dtype is passed by value.
_INT = np.dtype(np.int32)
_EVENTS_AND_VERTICES = ("float32", "int64", "float32", "float32", "int64", "float32", "float32", "uint8")
_VERTEX = (*_EVENTS_AND_VERTICES, "float32", "float32", _INT, SETTINGS)
SIGNATURES: dict[str, tuple[str | np.dtype, ...]] = {f"vertex_{method}": _VERTEX for method in METHODS}
SIGNATURES |= {
    "project": ("float32",) * 3 + ("float64",) * 2 + (_INT,) * 5,
    "update": ("float32", "float32", "float64", "float32", "float64", STEP),
    "transport": ("float32", "uint32") + ("float32",) * 5 + (_INT, _INT, KEY, WORLD),
    "write_singles": ("float32", "float32", "int32", "int32", _INT, _INT),
    "sort": ("float32",) * 4 + ("int64", "int32", "uint64") + (_INT,) * 4 + (RULES,),
}


def kernel_folder() -> Path:
    package = Path(__file__).resolve().parents[1]
    return package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"


def source() -> str:
    """The drivers with their headers pasted in: CuPy's cache does not notice an edited #include."""
    seen: set[str] = set()

    def paste(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = (kernel_folder() / name).read_text(encoding="utf-8").replace("#pragma once\n", "")
        return re.sub(r'^#include "(.+)"$', lambda found: paste(found[1]), text, flags=re.MULTILINE)

    return "".join(map(paste, DRIVERS))
