"""`reconstruct`: events to vertices."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import backends
from ..backends.settings import DEFAULT_ITERATIONS, MAX_ITERATIONS, METHODS, kernel_settings
from ..physics.detector import coarsest_step_ps
from ..values.checks import event_arrays, one_of, unit_warnings, whole_number
from ..values.errors import InputError, InputWarning
from ..values.events import Events
from ..values.scanner import Scanner, ScannerLike, as_scanner
from ..values.vertices import NO_TIME, Status, Vertices
from .probability import chi2_limit


@dataclass(frozen=True)
class Fit:
    """Checked options of a reconstruction. Calling it reconstructs a batch."""

    scanner: Scanner
    method: str = "trio"
    backend: str = "auto"
    threads: int | None = None
    iterations: int = DEFAULT_ITERATIONS
    min_probability: float | None = None

    def __post_init__(self) -> None:
        one_of("method", self.method, METHODS)
        one_of("backend", self.backend, backends.NAMES)
        whole_number("iterations", self.iterations, 0, MAX_ITERATIONS)
        if self.threads is not None:
            whole_number("threads", self.threads, 1, 4096)
        chi2_limit(self.min_probability)

    def __call__(self, positions: Any, times: Any, energies: Any) -> Vertices:
        settings = kernel_settings(self.scanner, self.iterations, times.dtype)
        limit = chi2_limit(self.min_probability)

        def work(backend: backends.Backend) -> Vertices:
            found = backend.vertices(self.method, settings, (positions, times, energies), self.threads)
            if math.isfinite(limit):
                # Only at the posterior's maximum does chi2 follow its distribution, so TRIO judges.
                judge = found
                if self.method != "trio":
                    judge = backend.vertices("trio", settings, (positions, times, energies), self.threads)
                found.status[(found.status == int(Status.OK)) & ~(judge.chi2 <= limit)] = int(Status.SPURIOUS)
            return found

        return backends.run(self.backend, work)


Reconstruct = Callable[..., Vertices]  # from the three arrays


def solve(events: Events, scanner: Scanner, reconstruct: Reconstruct) -> Vertices:
    """Reconstruct, and withdraw the vertices whose times were stored too coarsely."""
    found = reconstruct(*events.arrays)
    if events.time_step_ps is not None:
        coarse = events.time_step_ps > coarsest_step_ps(scanner)
        coarse &= (found.status == Status.OK) | (found.status > Status.TIMES_TOO_COARSE)
        found.status[coarse] = Status.TIMES_TOO_COARSE
        found.position_mm[coarse] = found.covariance_mm2[coarse] = found.chi2[coarse] = np.nan
        found.time_ps[coarse] = NO_TIME if found.time_ps.dtype.kind == "i" else np.nan
    return found


def reconstruct(
    positions_mm: Any,
    times_ps: Any,
    energies_kev: Any,
    scanner: ScannerLike = "quadra",
    method: str = "trio",
    backend: str = "auto",
    threads: int | None = None,
    *,
    iterations: int = DEFAULT_ITERATIONS,
    min_probability: float | None = None,
) -> Vertices:
    """Find the vertex of each three-photon event.

    Args:
        positions_mm: (N, 3, 3), as event, hit, xyz.
        times_ps: (N, 3), on any clock. Integers stay exact.
        energies_kev: (N, 3). For "treco" it may be None.
        scanner: a preset's name, a TOML path or a `Scanner`.
        method: "trio", or the closed forms "treco" (times only) and "ereco" (energies only).
        backend: "auto", "cuda", "native" or "numpy".
        threads: CPU threads. None gives `native` every core, and `numpy` one.
        iterations: Nelder-Mead iterations after the Gauss-Newton start.
        min_probability: mark triples whose fit is less probable than this as `Status.SPURIOUS`.
    """
    fit = Fit(as_scanner(scanner), method, backend, threads, iterations, min_probability)
    if energies_kev is None and (method != "treco" or min_probability):
        raise InputError('with no energies only method="treco" works, and no min_probability', "energies_kev")
    arrays = event_arrays(positions_mm, times_ps, energies_kev)
    for warning in unit_warnings(*arrays, fit.scanner):
        warnings.warn(warning, InputWarning, stacklevel=2)
    return fit(*arrays)
