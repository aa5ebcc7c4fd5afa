"""The electrons that photons free in crystals. They may radiate, and they may leave their crystal."""

import numpy as np

from ...physics.materials import Table
from ..world import World
from .crystals import Site, site_at, way_out
from .photon import MOST_STEPS, Draw, Photons, Sink
from .plane import Array
from .random import isotropic
from .world import at_energy

SOFTEST_RADIATED_KEV = 40.0
LANDING_MM = 0.01


def bremsstrahlung_kev(world: np.void, electron_kev: Array, random: Array) -> Array:
    span = np.log(np.maximum(electron_kev / SOFTEST_RADIATED_KEV, 1))
    photon_kev = SOFTEST_RADIATED_KEV * np.exp(random[0] * span)
    return photon_kev * (random[1] < 2 * world["radiated_per_kev"] * span * (electron_kev - photon_kev))


def stop_electrons(
    given: World, key: np.void, photons: Photons, site: Site, energy_kev: Array, bound_kev: Array, sink: Sink
) -> None:
    world, heading = given.layout[0], isotropic(photons.draw(key, Draw.HEADING))
    to_surface_mm, across_gap_mm = way_out(given.detector, site, photons.at, heading)
    radiated_kev = bremsstrahlung_kev(world, energy_kev, photons.draw(key, Draw.RADIATION)) * (photons.lineage <= 3)
    born = {"lineage": photons.lineage * MOST_STEPS + photons.step, "step": 0 * photons.step}
    radiated = photons._replace(direction=heading, energy_kev=radiated_kev, **born)
    sink.radiated.append(radiated.take(np.flatnonzero(radiated_kev > 0)))
    energy_kev = energy_kev - radiated_kev

    range_left = np.clip(1 - to_surface_mm / at_energy(given, Table.ELECTRON_TRACK_MM, energy_kev), 0, 1)
    escaped_kev = energy_kev * np.sqrt(range_left)
    sink.deposit(photons, site.crystal, bound_kev + energy_kev - escaped_kev)

    escapes = np.flatnonzero(escaped_kev > 0)
    photons, escaped_kev, across_gap_mm = photons.take(escapes), escaped_kev[escapes], across_gap_mm[escapes]
    stopping = world["reflector_per_mm"] * at_energy(given, Table.WATER_STOPPING, escaped_kev)
    landed_kev = escaped_kev - stopping * across_gap_mm
    landing = photons.at + (to_surface_mm[escapes] + across_gap_mm + LANDING_MM) * heading[:, escapes]
    following = site_at(given.detector, landing)
    lands = (landed_kev > 0) & (following.beyond_mm < 0)
    sink.deposit(photons.take(np.flatnonzero(lands)), following.crystal[lands], landed_kev[lands])
    sink.lose(photons.decay, escaped_kev - landed_kev * lands)
