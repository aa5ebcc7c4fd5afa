"""Decays in, singles out. All live photons take each step together."""

import numpy as np

from ...physics.materials import ENERGIES, QUANTILES, SCATTER_STEP_KEV
from ...values.scanner import ELECTRON_KEV, LIGHT_MM_PER_PS
from ..world import Decay, Singles, World
from . import emission
from .plane import Array
from .random import bent, draw, on_circle
from .world import body_mu, crystal_at, length, route_of

MOST_STEPS = 4000
ABSORBED_KEV = 10.0
SPOILT = np.float32(1e3)
SCATTER_COSINE = emission.BETA_KEV + QUANTILES + 1

Deposits = tuple[Array, Array, Array, Array, Array]  # decay, place, energy, time and share


def _fly(world: np.void, at: Array, direction: Array, depth: Array, crystal_mu: Array, most_mu: Array) -> Array:
    """(3, n): the flight, and whether it ends in the body or in a crystal."""
    near, body, far = route_of(world, at, direction)
    in_body = depth - crystal_mu * length(near)
    in_far = in_body - most_mu * length(body)
    stops = [in_body < 0, in_far < 0, in_far < crystal_mu * length(far)]
    flights = [near[0] + depth / crystal_mu, body[0] + in_body / most_mu, far[0] + in_far / crystal_mu]
    return np.stack([np.select(stops, flights, np.float32(0)), stops[1] & ~stops[0], stops[2] & (stops[0] | ~stops[1])])


def _interactions(given: World, at: Array, entry: Array, body: Array) -> tuple[Array, Array, Array]:
    """In 1/mm: the mu that the flight was drawn with, the part of it that scatters, and the part that is real."""
    world, rows = given.layout[0], given.tables[: 6 * ENERGIES].reshape(6, -1)
    crystal_mu, crystal_compton, most_mu, water_compton, water_photo, bone_more_photo = rows[:, entry]
    local = body_mu(world, given.mu_map, at)
    mu = most_mu * body + crystal_mu * ~body
    compton = np.where(body, local * water_compton, crystal_compton)
    if not world["map_x"]:
        return mu, compton, mu
    bone = np.clip((local - world["soft_per_mm"]) / (world["bone_per_mm"] - world["soft_per_mm"]), 0, 1)
    return mu, compton, np.where(body, compton + local * (water_photo + bone * bone_more_photo), mu)


def follow_photons(
    given: World, key: np.void, at: Array, direction: Array, energy: Array, per_kev: Array, lost_kev: Array
) -> list[Deposits]:
    """`energy` is (photon, decay). Adds to `lost_kev`."""
    photon, decay = np.nonzero(energy > 0)
    at, direction, energy, per_kev = at[:, decay], direction[:, photon, decay], energy[energy > 0], per_kev[energy > 0]
    number, path, deposits = 2 * MOST_STEPS * (photon + 1), np.zeros(len(decay), np.float32), []
    for step in range(MOST_STEPS):
        if not len(decay):
            break
        fate, entry = draw(decay, key, number + 2 * step), (energy + 0.5).astype(int)
        mus = given.tables[entry], given.tables[2 * ENERGIES + entry]
        flight, *ends = _fly(given.layout[0], at, direction, -np.log(fate[0]), *mus)
        body, crystal = np.array(ends, bool)
        at, path = at + flight * direction, path + flight

        mu, compton, total = _interactions(given, at, entry, body)
        scatters, kept = (body | crystal) & (fate[1] * mu < compton), energy * (body & ~(fate[1] * mu < total))
        angles, before = draw(decay[scatters], key, number[scatters] + 2 * step + 1), energy[scatters]
        row = SCATTER_COSINE + (before / SCATTER_STEP_KEV + 0.5).astype(int) * (QUANTILES + 1)
        cosine = emission.quantile(given.tables, row, angles[0])
        after = before / (1 + before / ELECTRON_KEV * (1 - cosine))
        sine = np.sqrt(np.maximum(1 - cosine * cosine, 0))
        direction[:, scatters] = bent(direction[:, scatters], cosine, sine, on_circle(angles[1]))
        kept[scatters] = after * (after > ABSORBED_KEV)

        gift = energy - kept
        time, share = path[crystal] / LIGHT_MM_PER_PS, (gift * per_kev)[crystal]
        deposits.append((decay[crystal], at[:, crystal], gift[crystal], time, share))
        np.add.at(lost_kev, decay[~crystal], gift[~crystal])
        per_kev[body & scatters] = SPOILT
        state = (decay, number, at, direction, kept, per_kev, path)
        decay, number, at, direction, energy, per_kev, path = (each.compress(kept > 0, axis=-1) for each in state)
    np.add.at(lost_kev, decay, energy)
    return deposits


def _starts(*keys: Array) -> Array:
    return np.flatnonzero(np.logical_or.reduce([np.diff(key, prepend=-1) != 0 for key in keys]))


def read_out(world: np.void, deposits: list[Deposits], lost_kev: Array) -> Singles:
    decay, at, energy, time, share = (np.concatenate(each, axis=-1) for each in zip(*deposits, strict=True))
    crystal, block = crystal_at(world, at)
    order = np.lexsort((crystal, block, decay))
    decay, crystal, block, energy, time, share = (each[order] for each in (decay, crystal, block, energy, time, share))
    crystals, blocks = _starts(decay, crystal), _starts(decay, block)
    block_of = blocks.searchsorted(crystals, "right")
    by_energy = np.lexsort((-np.add.reduceat(energy, crystals), block_of))
    winners = crystals[by_energy[_starts(block_of)]]
    clean = np.abs(np.add.reduceat(share, blocks) - 1) < 2e-5
    energy, time = np.add.reduceat(energy, blocks), np.minimum.reduceat(time, blocks)
    return Singles(decay[blocks], crystal[winners], clean, energy, time, lost_kev)


def transport(given: World, kind: Decay, places: Array, key: np.void) -> Singles:
    item = np.arange(places.shape[1])
    lost_kev, nothing = np.zeros(len(item), np.float32), np.zeros(0, np.float32)
    deposits: list[Deposits] = [(item[:0], places[:, :0], nothing, nothing, nothing)]
    if kind == Decay.LUTETIUM:
        direction, energy, local_kev = emission.lutetium(item, key, given.tables)
        deposits.append((item, places, local_kev, 0 * local_kev, np.full_like(local_kev, SPOILT)))
        per_kev = np.full_like(energy, SPOILT)
    else:
        direction, energy = (emission.two_photons if kind == Decay.TWO_PHOTONS else emission.three_photons)(item, key)
        per_kev = 1 / (energy + 1e-20)
    deposits += follow_photons(given, key, places, direction, energy, per_kev, lost_kev)
    return read_out(given.layout[0], deposits, lost_kev)
