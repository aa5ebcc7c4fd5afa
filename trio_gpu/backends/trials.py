"""Fixed inputs for each kernel, on which two backends are compared.

A card must pass the small ones before it is trusted. `trio doctor --full` runs larger ones on every backend.
"""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..physics import detector
from ..physics.body import AIR, Body, from_mu_map, water_cylinder
from ..physics.decay import isotropic, three_photons
from ..values.errors import BackendError
from ..values.events import Events
from ..values.geometry.crystals import Crystals
from ..values.hits import Hits
from ..values.presets import PRESETS
from ..values.scanner import LIGHT_MM_PER_PS, Scanner
from ..values.streams import streams_for
from ..values.volume import Volume
from .agreement import Results, Tolerance, Trial, agreements
from .rules import RULES
from .settings import DEFAULT_ITERATIONS, METHODS, kernel_settings
from .world import GIVEN_PHOTON, Decay, new_key, world_of

if TYPE_CHECKING:
    from . import Backend

SELF_TEST_ITEMS = 300
_TIPPED = 0.003  # at most, of the fits or the decays
_FOR_VERTICES = {
    "status": Tolerance(tipped=_TIPPED),
    "position": Tolerance(0.1, tipped=_TIPPED),
    "time": Tolerance(1.5, tipped=_TIPPED),
    "chi2": Tolerance(0.02, 0.01, _TIPPED),
    "covariance": Tolerance(1, 0.05, _TIPPED),
}
_FOR_DECAYS = {
    "crystals": Tolerance(tipped=_TIPPED),
    "clean singles": Tolerance(tipped=_TIPPED),
    "energy": Tolerance(2, tipped=_TIPPED),
    "time": Tolerance(0.5, tipped=_TIPPED),
    "lost energy": Tolerance(2, tipped=_TIPPED),
    "order": Tolerance(),
}
_FOR_SUMS = Tolerance(1e-4, 2e-3)  # the kernels' Gaussian is a polynomial


def scanner_of_blocks() -> Scanner:
    """Return a small scanner of flat blocks, with gaps."""
    layout = {"sides": 12, "blocks_around": 3, "blocks_along": 12, "crystal_gap_mm": 0.2, "block_gap_mm": 1}
    sizes: dict[str, Any] = {"crystal_width_mm": 4, "crystal_height_mm": 6, "block_around": 8, "block_along": 6}
    return Scanner(radius_mm=200, timing_power=0.5, layout=layout, **sizes)


def _tilted(scanner: Scanner) -> Scanner:
    """Return the scanner tilted a little. Its crystals' heights then do not run along z, which kernels treat apart."""
    columns = dict(scanner.geometry.as_table())
    cosine, sine = np.cos(0.02), np.sin(0.02)
    for y, z in (("y_mm", "z_mm"), ("ny", "nz"), ("hy", "hz")):
        columns[y], columns[z] = cosine * columns[y] - sine * columns[z], sine * columns[y] + cosine * columns[z]
    return Scanner(crystals=Crystals(columns))


def _blurred_events(scanner: Scanner, decays: int) -> Events:
    """Return the triples of those among so many decays around the centre whose photons all end on the ring."""
    rng = np.random.default_rng(1)
    direction, energy = three_photons(rng, decays)
    origin = rng.uniform(-100, 100, (3, 1, decays))
    enters, flight = detector.enters(scanner, origin, direction)
    time = detector.smear_time(rng, scanner, flight / LIGHT_MM_PER_PS, energy)
    energy = detector.smear_energy(rng, scanner, energy)
    seen = (enters & (energy > detector.DEFAULT_THRESHOLD_KEV)).all(axis=0)
    return Events((origin + flight * direction).T[seen], time.T[seen], energy.T[seen])


def _in_crystals(events: Events, scanner: Scanner) -> Events:
    """Return the events whose hits lie in crystals, a little behind the bore's wall. They move to their centres."""
    crystal = scanner.geometry.crystal_at((events.positions_mm.reshape(-1, 3) * [1.04, 1.04, 1]).T)
    centres = scanner.geometry.centres(crystal).T.reshape(-1, 3, 3)
    return dataclasses.replace(events, positions_mm=centres)[(crystal.reshape(-1, 3) >= 0).all(axis=1)]


def vertex_trials(name: str, scanner: Scanner, block_readout: bool, items: int) -> Iterator[Trial]:
    """Yield a trial of each method on about so many triples, and one of TRIO with an integer clock."""
    events = _blurred_events(scanner, 4 * items)
    events = _in_crystals(events, scanner) if block_readout else events

    def fitted(method: str, clock: type, backend: "Backend") -> Results:
        arrays = [events.positions_mm, events.times_ps.astype(clock), events.energies_kev]
        settings = kernel_settings(scanner, DEFAULT_ITERATIONS, np.dtype(clock), block_readout)
        found = backend.vertices(method, settings, arrays, None)
        columns = found.status, found.position_mm, found.time_ps, found.chi2, found.covariance_mm2
        return dict(zip(_FOR_VERTICES, columns, strict=True))

    for method in METHODS:
        yield Trial(f"vertex_{method}", name, partial(fitted, method, np.float64), _FOR_VERTICES)
    yield Trial("vertex_trio", f"{name}, integer clock", partial(fitted, "trio", np.int64), _FOR_VERTICES)


def _imaging_trials(items: int) -> Iterator[Trial]:
    rng, shape = np.random.default_rng(1), (9, 10, 37)
    centres = [(0, size) for size in shape[::-1]]
    ranges = centres + [(0.5, 2)] * 3 + [(-1, 1)] * 3 + [(0, 5)]  # and the sigmas, the slopes and the background
    rows = np.array([rng.uniform(low, high, items) for low, high in ranges], np.float32)
    image, sensitivity = rng.uniform(1, 2, (2, *shape)).astype(np.float32)

    def projected(backend: "Backend") -> Results:
        events = backend.estimate(image, sensitivity, None).projector(rows)
        return {"forward": events.forward(image), "back": events.back(rows[9]).ravel()}

    def updated(strength: float, backend: "Backend") -> Results:
        estimate = backend.estimate(image, sensitivity, None)
        events = estimate.projector(rows)
        tallies = [estimate.step(events, 2 * image.size / items, 1e-9, strength) for _ in range(2)]
        return {"likelihood": np.ravel(tallies), "image": estimate.image().ravel()}

    yield Trial("project", "random footprints", projected, {"forward": _FOR_SUMS, "back": _FOR_SUMS})
    for case, strength in (("no prior", 0), ("with the prior", 0.1)):
        yield Trial("update", case, partial(updated, strength), {"likelihood": _FOR_SUMS, "image": _FOR_SUMS})


def _sorter_trial(items: int) -> Trial:
    rng, singles = np.random.default_rng(1), 4 * items
    x, y, z = rng.uniform(-400, 400, (3, singles)).astype(np.float32)
    waits_ps = rng.exponential(1500, singles)
    waits_ps[100:140] = 10  # a burst
    hits = Hits(x, y, z, np.cumsum(waits_ps).astype(np.int64), rng.uniform(150, 620, singles).astype(np.float32))
    # The window is short for hits so far apart, and the sum's limit wide, so that each edge of a window counts.
    rules = np.array([(2500, 20_000, 1000, 600, 150, 600, 50, 200, 430, 590, 1)], RULES)

    def coincidences(backend: "Backend") -> Results:
        rows, counts = backend.sort(hits, slice(5, singles - 10), rules)
        checksum = streams_for(*rows.T).words()
        return {"counts": counts, "coincidences": np.bincount(rows[:, 1], checksum, singles)}  # by their first single

    tolerances = {"counts": Tolerance(2), "coincidences": Tolerance(tipped=1e-5)}
    return Trial("sort", "random singles", coincidences, tolerances)


def _transport_trial(name: str, scanner: Scanner, kind: int, body: Body, items: int) -> Trial:
    """The draws are the same on each backend, so nearly every decay must leave the same singles."""
    rng, world = np.random.default_rng(1), world_of(scanner, body)
    places = scanner.geometry.random_points(rng, items) if kind == Decay.LUTETIUM else rng.uniform(-8, 8, (3, items))
    if kind == GIVEN_PHOTON:
        places = np.vstack([places, isotropic(rng, items), rng.uniform(30, 1300, items)])
    words, key = rng.integers(0, 2**32, items, np.uint32), new_key(rng)

    def summed_by_decay(backend: "Backend") -> Results:
        singles = backend.transport(world, kind, places, words, key)
        columns = singles.crystal, singles.clean, singles.energy_kev, singles.time_ps
        sums = [np.bincount(singles.decay, column, items) for column in columns]
        is_in_order = np.array([(np.diff(singles.decay) >= 0).all()])
        return dict(zip(_FOR_DECAYS, [*sums, singles.lost_kev, is_in_order], strict=True))

    return Trial("transport", name, summed_by_decay, _FOR_DECAYS)


def trials(items: int) -> Iterator[Trial]:
    """Yield trials of every kernel, each on about so many events, decays or coincidences."""
    quadra, blocks = PRESETS["quadra"], scanner_of_blocks()
    yield from vertex_trials("ideal hits", quadra, False, items)
    for name, scanner in (("ring", PRESETS["quadra-10pct-fwhm"]), ("blocks", blocks), ("tilted", _tilted(blocks))):
        yield from vertex_trials(name, scanner, True, items)
    yield from _imaging_trials(items)
    yield _sorter_trial(items)

    affine = np.column_stack([40 * np.eye(3), np.full(3, -100)])
    mapped = from_mu_map(Volume(np.random.default_rng(1).uniform(0, 0.2, (6, 6, 6)).astype(np.float32), affine))
    decays = {
        "Lu-176": (int(Decay.LUTETIUM), AIR),
        "one photon in water": (GIVEN_PHOTON, water_cylinder((100, 200))),
        "two photons in water": (int(Decay.TWO_PHOTONS), water_cylinder((100, 200))),
        "three photons in a map": (int(Decay.THREE_PHOTONS), mapped),
    }
    for (name, scanner), case in itertools.product((("ring", quadra), ("blocks", blocks)), decays):
        yield _transport_trial(f"{name}, {case}", scanner, *decays[case], items)


def check(backend: "Backend", reference: "Backend", tried: Iterable[Trial]) -> None:
    """Raise BackendError unless the two agree in each trial."""
    for trial in tried:
        for agreement in agreements(trial, trial.run(backend), trial.run(reference)):
            if not agreement.holds:
                raise BackendError(f"the self-test failed, beside the {reference.name} backend: {agreement}")


def self_test(backend: "Backend", reference: "Backend") -> None:
    """Raise BackendError unless each of the backend's kernels agrees with the reference's on a small input."""
    check(backend, reference, trials(SELF_TEST_ITEMS))
