"""What the vertex kernel is told, as laid out in kernels/model.h."""

import math
from typing import Any

import numpy as np

from ..physics.detector import coarsest_step_ps
from ..values.scanner import LIGHT_MM_PER_PS, Scanner

METHODS = ("trio", "treco", "ereco")
DEFAULT_ITERATIONS = 4
MAX_ITERATIONS = 1000

_FLOATS = "time_weight energy_weight radius_mm half_length_mm depth_sigma_mm arc_sigma_mm axial_sigma_mm time_limit_ps"
SETTINGS = np.dtype(
    [(name, np.float32) for name in _FLOATS.split()] + [("iterations", np.int32), ("integer_times", np.int32)],
    align=True,
)


def kernel_settings(scanner: Scanner, iterations: int, time_type: Any) -> np.ndarray:
    """The `Settings` struct, as an array of one."""
    integer_times = time_type.kind != "f"
    limit = math.inf
    if not integer_times:
        limit = 2.0 ** (math.floor(math.log2(coarsest_step_ps(scanner))) + 1 + min(np.finfo(time_type).nmant, 52))
    weights = (1 / (LIGHT_MM_PER_PS * scanner.time_sigma_ps), 1 / scanner.energy_eta)
    sigmas = (size / math.sqrt(12) for size in scanner.geometry.crystal_mm)
    return np.array(
        [(*weights, scanner.radius_mm, scanner.length_mm / 2, *sigmas, limit, iterations, integer_times)], SETTINGS
    )
