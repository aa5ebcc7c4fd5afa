"""Decays in, singles out. All live photons take each step together."""

import numpy as np

from ...physics.materials import QUANTILES, SCATTER_STEP_KEV, Table
from ...values.scanner import ELECTRON_KEV
from ..world import Singles, World
from .crystals import site_at
from .electron import stop_electrons
from .emission import emit, quantile
from .photon import MOST_STEPS, NOT_CLEAN, Draw, Photons, Sink
from .plane import NEVER, Array
from .random import bent, isotropic, on_circle
from .readout import read_out
from .world import at_energy, body_mu, bone_share, length, route_of

ABSORBED_KEV = 10.0
WRAP_MM = 0.25
_CRYSTAL_CHANCES = (Table.CRYSTAL_COMPTON, Table.CRYSTAL_SCATTER, Table.CRYSTAL_NOT_ENDED, Table.CRYSTAL_TOTAL)


def fly(given: World, photons: Photons, random: Array) -> tuple[Array, Array, Array]:
    """The flight, which is NEVER if nothing ends it; whether the body does; and the mu that it was drawn with."""
    crystal_mu, most_mu = (
        at_energy(given, each, photons.energy_kev) for each in (Table.CRYSTAL_TOTAL, Table.BODY_MOST)
    )
    near, far, body = route_of(given, photons.at, photons.direction)
    in_near, in_body = -np.log(random[0]) / crystal_mu, -np.log(random[1]) / (most_mu + 1e-20)
    in_far = in_near - length(near)
    to_crystal = np.where(in_far < 0, near[0] + in_near, np.where(in_far < length(far), far[0] + in_far, NEVER))
    to_body = np.where(in_body < length(body), body[0] + in_body, NEVER)
    flight = np.where(photons.step < MOST_STEPS, np.minimum(to_body, to_crystal), NEVER)
    return flight, to_body < to_crystal, np.where(to_body < to_crystal, most_mu, crystal_mu)


def chances_in(given: World, energy_kev: Array, crystal: Array, mu: Array, bone: Array) -> Array:
    """(4, n), in 1/mm, each with those before it: Compton, Rayleigh, fluorescence and any other absorption."""

    def of(table: Table) -> Array:
        return at_energy(given, table, energy_kev)

    compton = mu * of(Table.WATER_COMPTON)
    rayleigh = compton + mu * (of(Table.WATER_RAYLEIGH) + bone * of(Table.BONE_MORE_RAYLEIGH))
    total = rayleigh + mu * (of(Table.WATER_PHOTO) + bone * of(Table.BONE_MORE_PHOTO))
    return np.where(crystal, list(map(of, _CRYSTAL_CHANCES)), [compton, rayleigh, rayleigh, total])


def scatter(given: World, photons: Photons, table: Array, random: Array) -> tuple[Array, Array]:
    """The new directions, and the angles' cosines."""
    row = table + (photons.energy_kev / SCATTER_STEP_KEV + 0.5).astype(int) * (QUANTILES + 1)
    cosine = quantile(given.tables, row, random[0])
    return bent(photons.direction, cosine, np.sqrt(np.maximum(1 - cosine * cosine, 0)), on_circle(random[1])), cosine


def step_photons(given: World, key: np.void, photons: Photons, sink: Sink) -> Photons:
    """Gives those that live on."""
    world = given.layout[0]
    flight, in_body, drawn_mu = fly(given, photons, photons.draw(key, Draw.FLIGHT))
    sink.lose(photons.decay[flight == NEVER], photons.energy_kev[flight == NEVER])
    stopped = np.flatnonzero(flight < NEVER)
    photons, flight, in_body, drawn_mu = photons.take(stopped), flight[stopped], in_body[stopped], drawn_mu[stopped]
    photons = photons._replace(at=photons.at + flight * photons.direction, path_mm=photons.path_mm + flight)

    site, energy_kev = site_at(given.detector, photons.at), photons.energy_kev
    crystal = ~in_body & (site.beyond_mm < 0)
    mu = np.where(
        in_body, body_mu(world, given.mu_map, photons.at), world["reflector_per_mm"] * (site.beyond_mm < WRAP_MM)
    )
    fate, angles = photons.draw(key, Draw.FATE), photons.draw(key, Draw.ANGLES)
    chances = chances_in(given, energy_kev, crystal, mu, in_body * bone_share(world, mu))
    compton, scatters, goes_on, interacts = fate[0] * drawn_mu < chances

    coherent = np.where(crystal, int(Table.CRYSTAL_RAYLEIGH_COSINE), int(Table.WATER_RAYLEIGH_COSINE))
    turned, cosine = scatter(given, photons, np.where(compton, int(Table.COMPTON_COSINE), coherent), angles)
    after_kev = energy_kev / (1 + energy_kev / ELECTRON_KEV * (1 - cosine))
    line_kev = given.tables[Table.K_LINE_KEV :].take((fate[1] * QUANTILES).astype(int))
    fluoresces = goes_on & ~scatters & (line_kev < energy_kev)
    kept_kev = np.select([compton, scatters | ~interacts, fluoresces], [after_kev, energy_kev, line_kev], np.float32(0))
    kept_kev *= kept_kev > ABSORBED_KEV
    photons = photons._replace(
        direction=np.where(scatters, turned, np.where(fluoresces, isotropic(angles), photons.direction)),
        energy_kev=kept_kev,
        share_per_kev=np.where(scatters & ~crystal, NOT_CLEAN, photons.share_per_kev),
    )

    given_kev = energy_kev - kept_kev
    sink.lose(photons.decay[~crystal], given_kev[~crystal])
    ionises = np.flatnonzero(crystal & (given_kev > 0))
    bound_kev = np.minimum(given_kev, given.tables[Table.L_SHELL_KEV]) * ~scatters
    energies = (given_kev - bound_kev)[ionises], bound_kev[ionises]
    stop_electrons(given, key, photons.take(ionises), site.take(ionises), *energies, sink)
    return photons._replace(step=photons.step + 1).take(np.flatnonzero(kept_kev > 0))


def transport(given: World, kind: int, places: Array, items: Array, key: np.void) -> Singles:
    nothing = np.zeros(0, np.float32)
    sink = Sink(np.zeros(places.shape[1], np.float32), [(nothing.astype(int), nothing.astype(int), *[nothing] * 3)])
    photons = emit(given, kind, places, items, key, sink)
    while len(photons.decay):
        parts = [step_photons(given, key, photons, sink), sink.radiated.pop()]
        photons = Photons(*(np.concatenate(columns, axis=-1) for columns in zip(*parts, strict=True)))
    return read_out(given.detector, sink)
