"""The trials that `trio doctor --full` adds to those of the self-test."""

import importlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..backends import Backend
from ..backends.agreement import Results, Tolerance, Trial
from ..backends.cpu import on_host
from ..backends.native import Native
from ..backends.settings import DEFAULT_ITERATIONS, kernel_settings
from ..backends.trials import scanner_of_blocks, trials
from ..coincidences.calibration import Calibration, calibration_tables
from ..simulation import Cylinder, simulate
from ..values.account import Account
from ..values.geometry.crystals import Crystals
from ..values.hits import HitKind, Hits, unmeasured
from ..values.scanner import Scanner
from ..values.vertices import arrays_of

TRIAL_ITEMS = 5000


def as_given_to(backend: Backend, arrays: tuple[np.ndarray, ...]) -> tuple[Any, ...]:
    """Return the arrays as CuPy's for the card, and as they are for any other backend."""
    if backend.name != "cuda":
        return arrays
    return tuple(map(importlib.import_module("cupy").asarray, arrays))


def _cupy_trial() -> Trial:
    """Events that are already on the card take another way to the kernel."""
    events = simulate(TRIAL_ITEMS, Cylinder(100, 200))
    settings = kernel_settings(Scanner(), DEFAULT_ITERATIONS, events.times_ps.dtype)

    def fitted(backend: Backend) -> Results:
        found = backend.vertices("trio", settings, as_given_to(backend, events.arrays), None)
        return {"position": on_host(arrays_of(found))[0]}

    return Trial("vertex_trio", "CuPy arrays on a card", fitted, {"position": Tolerance(0.1, tipped=0.003)})


def _calibration_trial() -> Trial:
    """Only the native backend has this kernel. The others leave the work to array code."""
    rng, crystals = np.random.default_rng(1), scanner_of_blocks().geometry
    flaws = {"gain": rng.normal(1, 0.1, crystals.count), "offset_ps": rng.normal(0, 500, crystals.count)}
    curves: dict[str, Any] = {"energy_curve_kev": [[200, 220], [511, 511]], "time_walk_ps": [[100, 300], [511, 0]]}
    scanner = Scanner(crystals=Crystals(dict(crystals.as_table()) | flaws), **curves)
    nowhere = unmeasured(TRIAL_ITEMS)
    time_ps = np.cumsum(rng.integers(0, 3000, TRIAL_ITEMS))
    energy_kev = rng.uniform(30, 700, TRIAL_ITEMS).astype(np.float32)
    crystal, row = rng.integers(0, crystals.count, TRIAL_ITEMS), np.arange(TRIAL_ITEMS)

    def calibrated(backend: Backend) -> Results:
        if isinstance(backend, Native):
            raw = Hits(nowhere, nowhere, nowhere, time_ps, energy_kev, {"crystal": crystal, "row": row})
            hits = backend.calibrate(raw, *calibration_tables(scanner))
        else:
            labels = {"crystal_id": scanner.geometry.ids_of(crystal), "row": row}
            calibration = Calibration(scanner, HitKind(by_crystal_id=True), Account(), "", backend=None)
            hits = calibration(Hits(nowhere, nowhere, nowhere, time_ps, energy_kev, labels))
        hits = hits[np.argsort(hits.labels["row"])]
        return {"position": hits.position_mm, "time": hits.time_ps, "energy": hits.energy_kev}

    tolerances = {"position": Tolerance(), "time": Tolerance(1), "energy": Tolerance(relative=1e-5)}
    return Trial("calibrate", "gains, offsets and curves", calibrated, tolerances)


def full_trials() -> Iterator[Trial]:
    yield from trials(TRIAL_ITEMS)
    yield _cupy_trial()
    yield _calibration_trial()
