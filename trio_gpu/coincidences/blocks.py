"""From Geant4 steps to what a scanner's blocks would report of them."""

import numpy as np

from ..values.account import Account
from ..values.geometry.levels import ranked
from ..values.hits import Hits, label, with_columns
from ..values.scanner import Scanner
from .groups import starts_of
from .steps import joined


def _without(steps: Hits, photon: np.ndarray, account: Account) -> np.ndarray:
    """The rows that count: those with a deposit, but for a prompt photon's."""
    prompt = np.isin(photon, photon[label(steps, "prompt") != 0])
    account.leave_out("prompt photons", prompt.sum())
    account.leave_out("steps that left no energy", (~prompt & (steps.energy_kev == 0)).sum())
    return np.flatnonzero(~prompt & (steps.energy_kev != 0))


def read_out(steps: Hits, decay: np.ndarray, photon: np.ndarray, scanner: Scanner, account: Account) -> Hits:
    """A single for each decay and block: the summed energy and earliest time, in the crystal that got the most.

    `decay` rises, and `photon` names each step's photon. Steps outside the scanner's crystals are joined by that.
    """
    rows = _without(steps, photon, account)
    steps, decay, photon = steps[rows], decay[rows], ranked(photon[rows])
    if not len(steps):
        return steps
    crystals = scanner.geometry
    crystal = crystals.crystal_at(steps.position_mm.T, reach_mm=0.1 * scanner.crystal_depth_mm).astype(np.int64)
    block = np.where(crystal >= 0, crystals.blocks(np.maximum(crystal, 0)), -1 - photon)
    single = ranked(decay * (len(steps) + 1) + ranked(block))

    _, first, in_crystal = np.unique(
        single * (len(steps) + 1) + ranked(crystal), return_index=True, return_inverse=True
    )
    by_energy = first[np.lexsort((-np.bincount(in_crystal, steps.energy_kev), single[first]))]
    winner = crystal[by_energy[starts_of(single[by_energy])]]
    singles = joined(steps, single)
    x, y, z = np.where(winner >= 0, crystals.centres(np.maximum(winner, 0)), singles.position_mm.T)
    return with_columns(singles, x_mm=x, y_mm=y, z_mm=z)
