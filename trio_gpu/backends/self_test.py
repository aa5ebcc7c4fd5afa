"""Before a GPU is trusted, a small batch through each of its kernels is compared with the CPU's."""

import dataclasses
import itertools
from typing import TYPE_CHECKING

import numpy as np

from ..physics import detector
from ..physics.body import AIR, from_mu_map, water_cylinder
from ..physics.decay import three_photons
from ..values.errors import BackendError
from ..values.events import Events
from ..values.geometry.crystals import Crystals
from ..values.hits import Hits
from ..values.presets import PRESETS
from ..values.scanner import LIGHT_MM_PER_PS, Scanner
from ..values.volume import Volume
from .numpy_backend import NumPy
from .rules import RULES
from .settings import DEFAULT_ITERATIONS, METHODS, kernel_settings
from .world import Decay, new_key, world_of

if TYPE_CHECKING:
    from . import Backend


BLOCKS = Scanner(
    radius_mm=200,
    crystal_width_mm=4,
    crystal_height_mm=6,
    block_around=8,
    block_along=6,
    timing_power=0.5,
    layout={"sides": 12, "blocks_around": 3, "blocks_along": 12, "crystal_gap_mm": 0.2, "block_gap_mm": 1},
)


def _tilted(scanner: Scanner) -> Scanner:
    """Its crystals' heights do not run along z, which the kernels treat apart."""
    columns, (cosine, sine) = dict(scanner.geometry.as_table()), (np.cos(0.02), np.sin(0.02))
    for y, z in (("y_mm", "z_mm"), ("ny", "nz"), ("hy", "hz")):
        columns[y], columns[z] = cosine * columns[y] - sine * columns[z], sine * columns[y] + cosine * columns[z]
    return Scanner(crystals=Crystals(columns))


def _expect(what: str, got: np.ndarray, wanted: np.ndarray, absolute: float, relative: float = 0) -> None:
    # A few ill-conditioned events may differ by rounding; a faulty kernel spoils many.
    close = np.isclose(got, wanted, rtol=relative, atol=absolute, equal_nan=True).reshape(len(got), -1).all(axis=1)
    if close.mean() < 0.98:
        raise BackendError(f"the self-test failed: {what} differs from the CPU's in {(~close).sum()} of {len(close)}")


def _blurred_events(scanner: Scanner, rng: np.random.Generator) -> Events:
    """A few hundred decays around the centre, whose photons end on the ring."""
    direction, energy = three_photons(rng, 1200)
    origin = rng.uniform(-100, 100, (3, 1, 1200))
    enters, flight = detector.enters(scanner, origin, direction)
    time = detector.smear_time(rng, scanner, flight / LIGHT_MM_PER_PS, energy)
    energy = detector.smear_energy(rng, scanner, energy)
    seen = (enters & (energy > detector.DEFAULT_THRESHOLD_KEV)).all(axis=0)
    return Events((origin + flight * direction).T[seen], time.T[seen], energy.T[seen])


def _in_crystals(events: Events, scanner: Scanner) -> Events:
    """Those whose hits lie in crystals, a little behind the bore's wall. They move to the crystals' centres."""
    crystal = scanner.geometry.crystal_at((events.positions_mm.reshape(-1, 3) * [1.04, 1.04, 1]).T)
    centres = scanner.geometry.centres(crystal).T.reshape(-1, 3, 3)
    return dataclasses.replace(events, positions_mm=centres)[(crystal.reshape(-1, 3) >= 0).all(axis=1)]


def check_vertices(backend: "Backend", scanner: Scanner = PRESETS["quadra"], block_readout: bool = False) -> None:
    events = _blurred_events(scanner, np.random.default_rng(1))
    events = _in_crystals(events, scanner) if block_readout else events
    for method, clock in [(method, np.float64) for method in METHODS] + [("trio", np.int64)]:
        arrays = events.positions_mm, events.times_ps.astype(clock), events.energies_kev
        settings = kernel_settings(scanner, DEFAULT_ITERATIONS, arrays[1].dtype, block_readout)
        got, wanted = (each.vertices(method, settings, arrays, None) for each in (backend, NumPy()))
        _expect(f"{method}'s status", got.status, wanted.status, 0)
        _expect(f"{method}'s position", got.position_mm, wanted.position_mm, 0.1)
        _expect(f"{method}'s time", got.time_ps, wanted.time_ps, 1.5)
        _expect(f"{method}'s chi2", got.chi2, wanted.chi2, 0.02, 0.01)
        _expect(f"{method}'s covariance", got.covariance_mm2, wanted.covariance_mm2, 1, 0.05)


def check_projector(backend: "Backend") -> None:
    rng = np.random.default_rng(1)
    ranges = [(0, 10)] * 3 + [(0.5, 2)] * 3 + [(-1, 1)] * 3 + [(0, 5)]
    rows = np.array([rng.uniform(low, high, 100) for low, high in ranges], np.float32)
    (image, sensitivity), results = rng.uniform(1, 2, (2, 9, 10, 11)).astype(np.float32), []
    for each in (backend, NumPy()):
        estimate = each.estimate(image, sensitivity, None)
        events = estimate.projector(rows)
        projections = events.forward(image), events.back(rows[9]).ravel()
        tallies = [estimate.step(events, 30, 1e-9, strength) for strength in (0, 0.1)]
        results.append([*projections, np.ravel(tallies), estimate.image().ravel()])
    names = ("the forward projection", "the back projection", "the likelihood", "MLEM's image")
    for name, got, wanted in zip(names, *results, strict=True):
        _expect(name, got, wanted, 1e-4, 0.01)


def check_transport(backend: "Backend", reference: "Backend") -> None:
    """The draws are the same, so nearly every decay must leave the same singles."""
    rng = np.random.default_rng(1)
    affine = np.column_stack([40 * np.eye(3), np.full(3, -100)])
    mapped = from_mu_map(Volume(rng.uniform(0, 0.2, (6, 6, 6)).astype(np.float32), affine))
    cases = zip(Decay, (AIR, water_cylinder((100, 200)), mapped), strict=True)
    for scanner, (kind, body) in itertools.product((PRESETS["quadra"], BLOCKS), cases):
        world = world_of(scanner, body)
        in_crystals = kind == Decay.LUTETIUM
        places = scanner.geometry.random_points(rng, 300) if in_crystals else rng.uniform(-8, 8, (3, 300))
        items, key, sums = rng.integers(0, 2**32, 300, np.uint32), new_key(rng), []
        for singles in (each.transport(world, kind, places, items, key) for each in (backend, reference)):
            columns = singles.energy_kev, singles.time_ps, singles.clean, singles.crystal
            sums.append(np.column_stack([*(np.bincount(singles.decay, c, 300) for c in columns), singles.lost_kev]))
        _expect(f"the transport of {kind.name.lower()}", sums[0], sums[1], 0.5)


def check_sorter(backend: "Backend") -> None:
    rng = np.random.default_rng(1)
    x, y, z = rng.uniform(-400, 400, (3, 600)).astype(np.float32)
    hits = Hits(x, y, z, np.sort(rng.integers(0, 1_500_000, 600)), rng.uniform(150, 620, 600).astype(np.float32))
    rules = np.array([(4000, 40_000, 1000, 600, 150, 300, 50, 100, 430, 590, 1)], RULES)
    got, wanted = (each.sort(hits, slice(5, 590), rules) for each in (backend, NumPy()))
    _expect("the sorter's counts", got.counts, wanted.counts, 0)
    if sorted(got.rows.tolist()) != sorted(wanted.rows.tolist()):
        raise BackendError("the self-test failed: the sorter's coincidences differ from NumPy's")


def self_test(backend: "Backend", of_transport: "Backend") -> None:
    """Against NumPy, but for the transport, for which NumPy takes seconds."""
    for check in (check_vertices, check_projector, check_sorter):
        check(backend)
    check_transport(backend, of_transport)
    for scanner in (PRESETS["quadra-10pct-fwhm"], BLOCKS, _tilted(BLOCKS)):
        check_vertices(backend, scanner, block_readout=True)
