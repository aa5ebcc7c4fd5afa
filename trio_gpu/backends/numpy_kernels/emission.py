"""What a decay sends out. Directions are (xyz, photon, decay), and energies (photon, decay)."""

import numpy as np

from ...physics.materials import QUANTILES, Table
from ...values.scanner import ELECTRON_KEV, FWHM_PER_SIGMA
from ..world import GIVEN_PHOTON, Decay, World
from .crystals import site_at
from .photon import NOT_CLEAN, Photons, Sink
from .plane import Array
from .random import bent, draw, isotropic, on_circle

BEND_SIGMA = float(np.radians(0.5)) / FWHM_PER_SIGMA
MOST_TRIES = 24


def quantile(table: Array, row: Array | int, random: Array) -> Array:
    place = random * QUANTILES
    below = np.floor(place)
    entry = row + below.astype(int)
    return table[entry] + (place - below) * (table[entry + 1] - table[entry])


def two_photons(item: Array, key: np.void) -> tuple[Array, Array]:
    first, random = isotropic(draw(item, key, 0)), draw(item, key, 1)
    bend = BEND_SIGMA * np.sqrt(-2 * np.log(random[0]))
    second = bent(first, 0.5 * bend * bend - 1, bend, on_circle(random[1]))
    return np.stack([first, second], axis=1), np.full((2, len(item)), ELECTRON_KEV, np.float32)


def three_photons(item: Array, key: np.void) -> tuple[Array, Array]:
    x, waiting = np.full((3, len(item)), 2 / 3, np.float32), np.arange(len(item))
    for attempt in range(MOST_TRIES):
        low, high = np.sort(draw(item[waiting], key, 2 + 2 * attempt), axis=0)
        tried = np.stack([1 - low, 1 - (high - low), high])
        level = 2 * draw(item[waiting], key, 3 + 2 * attempt)[0]
        taken = level * tried.prod(axis=0) ** 2 < ((tried * (1 - tried)) ** 2).sum(axis=0)
        x[:, waiting[taken]] = tried[:, taken]
        if not len(waiting := waiting[~taken]):
            break
    x[2] = 2 - x[0] - x[1]
    cosine = np.clip(1 - 2 * (1 - x[2]) / (x[0] * x[1]), -1, 1)
    first = isotropic(draw(item, key, 0))
    second = bent(first, cosine, np.sqrt(1 - cosine * cosine), on_circle(draw(item, key, 1)[0]))
    recoil = x[0] * first + x[1] * second
    third = -recoil / np.sqrt((recoil * recoil).sum(axis=0) + 1e-20)
    return np.stack([first, second, third], axis=1), ELECTRON_KEV * x


def lutetium(item: Array, key: np.void, tables: Array) -> tuple[Array, Array, Array]:
    """Also gives the energy that stays where the nucleus is."""
    energy_kev, photon_share = np.array([[306.8, 201.8, 88.3], [0.936, 0.780, 0.145]], np.float32)[..., None]
    beta, *chance = np.concatenate([draw(item, key, 0), draw(item, key, 1)])
    emitted = energy_kev * (np.array(chance) < photon_share)
    directions = np.stack([isotropic(draw(item, key, 2 + photon)) for photon in range(3)], axis=1)
    return directions, emitted, quantile(tables, int(Table.BETA_KEV), beta) + (energy_kev - emitted).sum(axis=0)


def emit(given: World, kind: int, places: Array, item: Array, key: np.void, sink: Sink) -> Photons:
    if kind == GIVEN_PHOTON:
        direction, energy = places[3:6, None], places[6:]
    elif kind == Decay.LUTETIUM:
        direction, energy, local_kev = lutetium(item, key, given.tables)
        site = site_at(given.detector, places)
        inside, kept_kev = site.beyond_mm < 0, local_kev[site.beyond_mm < 0]
        decay = np.flatnonzero(inside)
        sink.deposits.append((decay, site.crystal[inside], kept_kev, 0 * kept_kev, 0 * kept_kev + NOT_CLEAN))
        sink.lose(np.flatnonzero(~inside), local_kev[~inside])
    else:
        direction, energy = (two_photons if kind == Decay.TWO_PHOTONS else three_photons)(item, key)
    number, decay = np.nonzero(energy > 0)
    energy = energy[number, decay]
    share_per_kev = np.full_like(energy, NOT_CLEAN) if kind == Decay.LUTETIUM else 1 / energy
    rays = places[:3, decay], direction[:, number, decay], energy
    return Photons(decay, item[decay], *rays, 0 * energy, share_per_kev, number + 1, 0 * number)
