"""Which triples of photons a scanner registers, and as what hits.

Each function gives the hits' positions, times and energies and the true vertices, with the event last; and how many
triples had all three photons hit, whatever their energies.
"""

import numpy as np

from .. import backends
from ..backends.world import GIVEN_PHOTON, World, new_key
from ..physics import detector
from ..values.geometry.ring import Ring
from ..values.scanner import LIGHT_MM_PER_PS, Scanner
from .detection import recording_chances
from .triples import Photons

Registered = tuple[list[np.ndarray], int]


def in_ring(
    photons: Photons, scanner: Scanner, ring: Ring, threshold_kev: float, rng: np.random.Generator
) -> Registered:
    """The paper's perfect crystals."""
    hits, entry = detector.enters(scanner, photons.origin, photons.direction)
    measured, seen = detector.smear_energy(rng, scanner, photons.energy_kev), hits.all(axis=0)
    keep = np.flatnonzero(seen & (measured > threshold_kev).all(axis=0))
    origin, direction, energy, start, entry, measured = (
        array.take(keep, axis=-1) for array in (*photons, entry, measured)
    )
    flight = detector.interaction_flight(rng, scanner, origin, direction, entry)
    position = ring.nearest_centres(origin + flight * direction)
    time = detector.smear_time(rng, scanner, start + flight / LIGHT_MM_PER_PS, energy)
    return [position, time, measured, origin[:, 0]], int(seen.sum())


def in_crystals(
    photons: Photons, scanner: Scanner, world: World, backend_name: str, threshold_kev: float, rng: np.random.Generator
) -> Registered:
    """Real crystals, of which a block must take each photon whole."""
    rays, key = np.concatenate([*photons[:2], photons.energy_kev[None]]).reshape(7, -1), new_key(rng)
    items = np.arange(rays.shape[1])
    singles = backends.run(backend_name, lambda backend: backend.transport(world, GIVEN_PHOTON, rays, items, key))
    whole = singles.clean != 0
    if (chances := recording_chances(scanner.geometry)) is not None:
        whole &= rng.random(len(whole), np.float32) < chances.take(singles.crystal)
    crystal, flight_ps = np.full(photons.energy_kev.shape, -1), np.zeros(photons.energy_kev.shape)
    crystal.flat[singles.decay[whole]] = singles.crystal[whole]
    flight_ps.flat[singles.decay[whole]] = singles.time_ps[whole]

    measured, seen = detector.smear_energy(rng, scanner, photons.energy_kev), (crystal >= 0).all(axis=0)
    keep = np.flatnonzero(seen & (measured > threshold_kev).all(axis=0))
    time = detector.smear_time(rng, scanner, (photons.start_ps + flight_ps)[:, keep], photons.energy_kev[:, keep])
    position = scanner.geometry.centres(crystal[:, keep])
    return [position, time, measured[:, keep], photons.origin[:, 0, keep]], int(seen.sum())
