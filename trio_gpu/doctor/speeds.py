"""How fast a backend does each kind of work, on a small input and on a large one."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..backends import Backend
from ..backends.settings import DEFAULT_ITERATIONS, kernel_settings
from ..backends.world import Decay, key_of, world_of
from ..fit.selection import completed, kernel_rules
from ..formats.schema import hit_table
from ..imaging import mlem
from ..physics.body import water_cylinder
from ..simulation import Cylinder
from ..values.errors import InputWarning
from ..values.grid import Grid
from ..values.hits import Hits, join_hits
from ..values.presets import PRESETS
from ..values.selection import Selection
from ..values.streams import streams_for
from ..workflows.batch import reconstruct
from ..workflows.bench import bench_events
from ..workflows.scans import simulate_scan
from .kernels import as_given_to

_LONG_ENOUGH_S = 0.1  # an input grows tenfold until a call takes so long
_SCANNER = PRESETS["quadra-10pct-fwhm"]
_PHANTOM_MM = (100, 200)  # the water's radius and length
_SCAN_PS = 3 * 10**9
Call = Callable[[], object]


class Work(NamedTuple):
    """`prepare` takes a backend and a number of items, and returns the call that is timed."""

    name: str
    small: int
    most: int
    prepare: Callable[[Backend, int], Call]
    only_on_card: bool = False


class Speed(NamedTuple):
    """Rates are in items a second."""

    small_rate: float
    large: int
    large_rate: float


def _vertices(on_card: bool, backend: Backend, n: int) -> Call:
    arrays = bench_events(n).arrays
    settings = kernel_settings(PRESETS["quadra"], DEFAULT_ITERATIONS, arrays[1].dtype)
    return partial(backend.vertices, "trio", settings, as_given_to(backend, arrays) if on_card else arrays, None)


def _transport(backend: Backend, n: int) -> Call:
    world = world_of(_SCANNER, water_cylinder(_PHANTOM_MM))
    places = Cylinder(*_PHANTOM_MM).sample(np.random.default_rng(0), n).astype(np.float32)
    items = np.arange(n, dtype=np.uint32)
    return partial(backend.transport, world, Decay.TWO_PHOTONS, places, items, key_of(streams_for("speed")))


def _repeated(singles: Hits, n: int) -> Hits:
    """Return n singles: those of the short scan, again and again."""
    lap, row = np.divmod(np.arange(n), len(singles))
    hits = singles[row]
    return Hits(hits.x_mm, hits.y_mm, hits.z_mm, hits.time_ps + lap * (_SCAN_PS + 10**5), hits.energy_kev)


def _sorter(singles: Hits, backend: Backend, n: int) -> Call:
    return partial(backend.sort, _repeated(singles, n), slice(0, n), kernel_rules(completed(Selection(), _SCANNER), 0))


def _singles_to_vertices(singles: Hits, backend: Backend, n: int) -> Call:
    table = hit_table(_repeated(singles, n), None)
    return partial(reconstruct, table, scanner=_SCANNER, backend=backend.name)


def _projector(is_by_place: bool, backend: Backend, n: int) -> Call:
    """Triples in 2 mm voxels. MLEM sorts its events by place, so that on a card many warps add to the same voxels."""
    grid = Grid.covering((160, 160, 160), 2, (0, 0, 0))
    places_mm = np.random.default_rng(0).uniform(-50, 50, (n, 3))
    covariance_mm2 = np.tile([130.0, 0, 0, 130, 0, 20], (n, 1))
    rows = mlem.footprints(places_mm, covariance_mm2, grid)
    ones = np.ones(grid.shape, np.float32)
    estimate = backend.estimate(ones, ones, None)
    return partial(estimate.step, estimate.projector(mlem.in_subsets(rows, 1)[0] if is_by_place else rows), 1, 1e-3, 0)


def _update(backend: Backend, n: int) -> Call:
    ones = np.ones((n // 1000, 10, 100), np.float32)
    estimate = backend.estimate(ones, ones, None)
    return partial(estimate.step, estimate.projector(np.ones((10, 1), np.float32)), 1, 1e-3, 0.1)


def works(backend: str) -> list[Work]:
    """Return the kinds of work. The named backend simulates their singles, at 10 MBq."""
    phantom: dict[str, Any] = {"activity_mbq": 10, "seconds": _SCAN_PS / 1e12, "water_cylinder": _PHANTOM_MM}
    scan = simulate_scan(
        Cylinder(*_PHANTOM_MM), _SCANNER, **phantom, three_photon_fraction=0.03, truth=False, backend=backend
    )
    singles = join_hits([hits for hits, _ in scan.blocks()])
    return [
        Work("vertices", 100, 10**7, partial(_vertices, False)),
        Work("vertices from CuPy arrays", 100, 10**7, partial(_vertices, True), only_on_card=True),
        Work("decays through the transport", 100, 10**6, _transport),
        Work("singles through the sorter", 1000, 10**6, partial(_sorter, singles)),
        Work("singles to vertices, whole", 100_000, 10**7, partial(_singles_to_vertices, singles)),
        Work("triples projected, by place", 100, 10**6, partial(_projector, True)),
        Work("triples projected, shuffled", 100, 10**6, partial(_projector, False), only_on_card=True),
        Work("voxels updated", 10_000, 10**7, _update),
    ]


def _seconds(call: Call) -> float:
    """Return the time of the quickest of three calls. A call that takes over a second is made only once."""
    times: list[float] = []
    while len(times) < 3 and sum(times) < 1:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def speed_of(work: Work, backend: Backend) -> Speed:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # these singles repeat, which the checks may notice
        small_s = _seconds(work.prepare(backend, work.small))
        large, large_s = work.small, small_s
        while large < work.most and (large == work.small or large_s < _LONG_ENOUGH_S):
            large *= 10
            large_s = _seconds(work.prepare(backend, large))
    return Speed(work.small / small_s, large, large / large_s)
