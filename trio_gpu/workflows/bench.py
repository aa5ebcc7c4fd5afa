"""Events per second of each backend, beside a scalar build and a SciPy loop."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import scipy

from .. import backends
from ..backends.native import Native
from ..backends.settings import DEFAULT_ITERATIONS, kernel_settings
from ..simulation import Cylinder, simulate
from ..values.errors import BackendError
from ..values.events import Events
from ..values.presets import PRESETS
from ..values.scanner import ELECTRON_KEV, LIGHT_MM_PER_PS
from ..values.threads import core_count
from .batch import reconstruct

_QUADRA = PRESETS["quadra"]


def scipy_vertex(positions: np.ndarray, times: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """TRIO as a notebook would have it: SciPy's Nelder-Mead from the centroid, with its defaults."""
    centre = positions.mean(axis=0)
    axes = np.linalg.svd(positions - centre)[2][:2]
    corners = [complex(*corner) for corner in (positions - centre) @ axes.T]
    lags, measured = (times - times[0]).tolist(), energies.tolist()

    def cost(point: np.ndarray) -> float:
        d = [corner - complex(*point) for corner in corners]
        share = [abs(d[i]) * (d[i - 2].conjugate() * d[i - 1]).imag for i in range(3)]
        if min(share) * max(share) <= 0:
            return math.inf
        e = [2 * ELECTRON_KEV * s / sum(share) for s in share]
        t = [lag - abs(flight) / LIGHT_MM_PER_PS for lag, flight in zip(lags, d, strict=True)]
        chi2 = sum((ti - sum(t) / 3) ** 2 for ti in t) / _QUADRA.time_sigma_ps**2
        chi2 += sum((m - ei) ** 2 / m for m, ei in zip(measured, e, strict=True)) / _QUADRA.energy_eta**2
        return chi2 / 2 - math.log(sum(((ELECTRON_KEV - e[i]) / (e[i - 1] * e[i - 2])) ** 2 for i in range(3)))

    simplex = [[0, 0], [50, 0], [0, 50]]
    best = scipy.optimize.minimize(cost, [0, 0], method="Nelder-Mead", options={"initial_simplex": simplex})
    return centre + best.x @ axes


def rate(run: Callable[[], object], events: int) -> float:
    """Events per second: the median of at least three calls and a quarter of a second."""
    run()
    seconds: list[float] = []
    while len(seconds) < 3 or sum(seconds) < 0.25:
        start = time.perf_counter()
        run()
        seconds.append(time.perf_counter() - start)
    return events / float(np.median(seconds))


def bench_events(n: int) -> Events:
    few = simulate(min(n, 100_000), Cylinder(200, 400), seed=1)
    positions, times, energies = (np.resize(array, (n, *array.shape[1:])) for array in few.arrays)
    return Events(positions, times, energies)


def bench(sizes: Sequence[int], threads: int | None) -> Iterator[tuple[str, list[float] | str]]:
    """Each contender with its rate at each batch size, or with the reason that it is absent."""
    events = bench_events(max(sizes))

    def rates(run: Callable[..., object], most: int = 2**62) -> list[float]:
        """A slow contender is timed on the first `most` events of a larger batch."""
        measured = {n: rate(partial(run, *events[:n].arrays), n) for n in {min(size, most) for size in sizes}}
        return [measured[min(size, most)] for size in sizes]

    for name in backends.PREFERENCE:
        if isinstance(reason := backends.probe(name), str):
            yield name, reason
            continue
        for count in sorted({1, threads or core_count()}) if name == "native" else [1]:
            label = name if name == "cuda" else f"{name}, {count} thread{'s' * (count > 1)}"
            yield label, rates(partial(reconstruct, backend=name, threads=count), 100_000 if name == "numpy" else 2**62)
    try:
        scalar, settings = Native("scalar"), kernel_settings(_QUADRA, DEFAULT_ITERATIONS, events.times_ps.dtype)
        yield "scalar build", rates(lambda *arrays: scalar.vertices("trio", settings, arrays, 1), 100_000)
    except BackendError as error:
        yield "scalar build", str(error)
    yield "SciPy loop", rates(lambda *arrays: list(map(scipy_vertex, *arrays)), 50)
