"""From the steps of a Geant4 track and its secondaries to one hit for each annihilation photon."""

import numpy as np

from ..formats.producers.rows import OTHER, PHOTON
from ..physics import detector
from ..values.account import Account
from ..values.scanner import Scanner

_PROMPT, _ANNIHILATION, _ORTHO = 3, 2, 3  # GATE 9's gammaType and sourceType
_MOST_GENERATIONS = 64


def starts_of(*keys: np.ndarray) -> np.ndarray:
    """Where each run of equal keys begins."""
    return np.flatnonzero(np.concatenate([[True], np.logical_or.reduce([key[1:] != key[:-1] for key in keys])]))


def _owners(steps: np.ndarray) -> np.ndarray:
    """For each step, its decay's number and the track of the photon that entered the detector, as one key."""
    decay = np.zeros(len(steps), np.int64)
    decay[starts_of(steps["major"], steps["minor"])] = 1
    decay = np.cumsum(decay) << 32
    tracks, first, track_of = np.unique(decay + steps["track"], return_index=True, return_inverse=True)
    parents = decay[first] + steps["parent"][first]
    found = np.minimum(tracks.searchsorted(parents), len(tracks) - 1)
    secondary = steps["parent"][first] > 0
    # A photon whose parent is a charged primary, such as the positron, is an annihilation photon.
    particle = steps["particle"][first]
    born = (particle == PHOTON) & (particle[found] == OTHER) & ~secondary[found]
    linked = secondary & (tracks[found] == parents) & ~born
    up = np.where(linked, found, np.arange(len(tracks)))
    for _ in range(_MOST_GENERATIONS.bit_length()):
        up = up[up]
    # An electron whose photon left no row still belongs to that photon.
    orphan = secondary & ~linked & (particle == OTHER)
    return np.where(orphan, parents, tracks)[up][track_of]


def merge_steps(steps: np.ndarray, account: Account) -> tuple[np.ndarray, np.ndarray]:
    """Each photon's earliest row with its summed energy, and how many rows it stands for."""
    owner = _owners(steps)
    order = np.lexsort((steps["parent"], steps["part_ps"], steps["whole_ps"], owner))
    starts = starts_of(owner[order])
    photons, rows = steps.take(order[starts]), np.diff(starts, append=len(steps))
    photons["energy"] = np.add.reduceat(steps["energy"][order].astype(float), starts)
    for field in ("gamma_type", "source_type"):  # secondaries carry 0
        photons[field] = np.maximum.reduceat(steps[field][order], starts)
    keep = np.ones(len(photons), bool)
    for reason, unwanted in (
        ("prompt photons", photons["gamma_type"] == _PROMPT),
        ("not from ortho-positronium", ~np.isin(photons["gamma_type"], (0, _ANNIHILATION))),
        ("not from ortho-positronium", ~np.isin(photons["source_type"], (0, _ORTHO))),
        ("primaries that are not photons", (photons["particle"] == OTHER) & (photons["parent"] == 0)),
        ("photons that left no energy", photons["energy"] == 0),
    ):
        account.leave_out(reason, rows[keep & unwanted].sum())
        keep &= ~unwanted
    return photons.compress(keep), rows[keep]


def smear(hits: np.ndarray, scanner: Scanner, rng: np.random.Generator, account: Account) -> None:
    """Blur times and energies in place, and move the hits that lie in the scanner's crystals to their centres."""
    hits["part_ps"] = detector.smear_time(rng, scanner, hits["part_ps"])
    hits["energy"] = detector.smear_energy(rng, scanner, np.maximum(hits["energy"], 0))
    at = hits["at"].T.astype(float)
    depth = np.hypot(at[0], at[1]) - scanner.radius_mm
    inside = (depth > -0.1) & (depth < scanner.crystal_depth_mm + 0.1) & (np.abs(at[2]) <= scanner.length_mm / 2)
    hits["at"][inside] = detector.crystal_centre(scanner, at[:, inside]).T
    if not inside.all():
        account.note("some hits lie outside the scanner's crystals, so smearing left their positions as they were")
