"""What the vertex kernel is told, as laid out in kernels/placement.h."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..physics.detector import coarsest_step_ps
from ..physics.readout import RESPONSE_KEV, response_tables
from ..values.scanner import LIGHT_MM_PER_PS, Scanner
from .detector import DETECTOR, Detector, detector_of

METHODS = ("trio", "treco", "ereco")
DEFAULT_ITERATIONS = 4
MAX_ITERATIONS = 1000

SETTINGS = np.dtype(
    [("detector", DETECTOR)]
    + [(name, np.float32) for name in ("time_sigma_mm", "timing_power", "energy_weight", "time_limit_ps")]
    + [("hopeless_cost", np.float32)]
    + [(name, np.int32) for name in ("block_readout", "iterations", "integer_times")],
    align=True,
)
_NO_RESPONSE = np.zeros((3, RESPONSE_KEV), np.float32)


@dataclass(frozen=True, eq=False)
class Settings:
    layout: np.ndarray  # the struct, as an array of one
    detector: Detector
    response: np.ndarray


def kernel_settings(
    scanner: Scanner, iterations: int, time_type: Any, block_readout: bool = False, hopeless_chi2: float = math.inf
) -> Settings:
    """`block_readout` says that a ring's hits are a real detector's. Those of any other scanner always are.

    A search that cannot get below `hopeless_chi2` is given up, and leaves a vertex of no use.
    """
    integer_times = time_type.kind != "f"
    limit = math.inf
    if not integer_times:
        limit = 2.0 ** (math.floor(math.log2(coarsest_step_ps(scanner))) + 1 + min(np.finfo(time_type).nmant, 52))
    detector = detector_of(scanner.geometry)
    block_readout = block_readout or not scanner.geometry.is_gapless
    response = LIGHT_MM_PER_PS * scanner.time_sigma_ps, scanner.timing_power, 1 / scanner.energy_eta
    search = hopeless_chi2 / 2, block_readout, iterations, integer_times
    layout = np.array([(detector.layout[0], *response, limit, *search)], SETTINGS)
    return Settings(layout, detector, response_tables(scanner) if block_readout else _NO_RESPONSE)
