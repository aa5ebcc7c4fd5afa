"""Where a photon really was, beside the centre of the crystal that its block names.

Two things part them. Photons stop near the front, the more so the softer they are. And one that scatters within its
block is named by the crystal that got the most energy, which is often not the first. A small simulation of one block
measures both, for photons that leave all their energy there.
"""

import math
from functools import lru_cache

import numpy as np

from ..values.geometry.base import Size
from ..values.scanner import Scanner
from .composition import Composition, crystal_composition, rough_per_mm
from .decay import compton_scatter

RESPONSE_KEV = 640  # the tables have an entry for each whole keV below this
_ENERGIES_KEV = np.array([40, 80, 120, 160, 200, 250, 300, 360, 430, 511, 640.0])
_PHOTONS = 4000  # at each
_MOST_SCATTERS = 8


def _absorbed(composition: Composition, block: Size, steepest: float) -> tuple[np.ndarray, ...]:
    """Of the photons that end in the block: the number of their energy, their direction, their first interaction's
    place, and that of their greatest deposit. The block's depth runs along x, from 0."""
    rng, node = np.random.default_rng(0), np.repeat(np.arange(len(_ENERGIES_KEV)), _PHOTONS)
    size, energy = np.array(block)[:, None], _ENERGIES_KEV[node]
    rise = rng.uniform(-steepest, steepest, len(node))
    incoming = np.array([np.sqrt(1 - rise**2), 0 * rise, rise])
    at, direction = rng.random((3, len(node))) * size * [[0], [1], [1]], incoming

    live, ended, most_kev = np.arange(len(node)), np.zeros(len(node), bool), np.zeros(len(node))
    first, greatest = np.zeros((2, 3, len(node)))
    for scatters in range(_MOST_SCATTERS):
        compton, photo = rough_per_mm(composition, energy)
        reach = np.inf if scatters else block.depth / direction[0]  # the first flight is made to end within the depth
        flight = -np.log1p(rng.random(len(live)) * np.expm1(-(compton + photo) * reach)) / (compton + photo)
        at = at + flight * direction
        if not scatters:
            first = at = np.concatenate([at[:1], at[1:] % size[1:]])  # those that leave by a side enter by one too
        inside, absorbed = ((at >= 0) & (at <= size)).all(axis=0), rng.random(len(live)) * (compton + photo) < photo
        direction, after = compton_scatter(rng, direction, energy)
        deposit = np.where(absorbed, energy, energy - after)
        wins = deposit > most_kev[live]
        most_kev[live[wins]], greatest[:, live[wins]] = deposit[wins], at[:, wins]
        ended[live[inside & absorbed]] = True
        on = inside & ~absorbed
        live, at, direction, energy = live[on], at[:, on], direction[:, on], after[on]
    ended[live] = True  # they are all but at rest
    return node[ended], incoming[:, ended], first[:, ended], greatest[:, ended]


@lru_cache(maxsize=16)
def _response(composition: Composition, block: Size, crystal_depth_mm: float, steepest: float) -> np.ndarray:
    node, incoming, first, greatest = _absorbed(composition, block, steepest)
    depth = greatest[0] / crystal_depth_mm % 1 - 0.5
    moved = greatest - first
    across2 = ((moved * moved).sum(axis=0) - (moved * incoming).sum(axis=0) ** 2) / 2

    def by_energy(values: np.ndarray, neutral: float) -> np.ndarray:
        """In plastic hardly a photon ends, so each mean has one more, with the value of an even crystal."""
        count, total = (np.bincount(node, each, len(_ENERGIES_KEV)) for each in (None, values))
        return np.interp(np.arange(RESPONSE_KEV), _ENERGIES_KEV, (total + neutral) / (count + 1))

    mean_depth = by_energy(depth, 0)
    depth_variance = np.maximum(by_energy(depth**2, 1 / 12) - mean_depth**2, 0)
    return np.array([mean_depth, depth_variance, by_energy(np.abs(across2), 0)], np.float32)


@lru_cache(maxsize=4)  # the fit asks for every batch
def response_tables(scanner: Scanner) -> np.ndarray:
    """(3, RESPONSE_KEV), for kernels/placement.h.

    The mean and the variance of the depth, from the crystal's centre and over its depth; and the variance in mm2 by
    which scatter moves a hit, along each direction across its ray.
    """
    steepest = math.sin(math.atan(scanner.length_mm / 2 / scanner.radius_mm))
    block = scanner.geometry.block_mm
    return _response(crystal_composition(scanner), block, scanner.crystal_depth_mm, min(steepest, 0.8))
