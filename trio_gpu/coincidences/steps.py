"""From Geant4 steps to one hit for each photon: by their tracks, or else by place and time."""

import numpy as np

from ..values.account import Account
from ..values.hits import OTHER_PARTICLE, PHOTON, Hits, label, with_columns
from ..values.scanner import Scanner
from .groups import starts_of

JOINING_PS = 500
_MOST_GENERATIONS = 64
_MOST_NEIGHBOURS = 64  # rows apart, in time order, that are still compared
_FLAGS = ("prompt", "not_ortho", "ortho")  # a secondary's row lacks them


def joining_mm(scanner: Scanner) -> float:
    """Few photons get further through the crystals than this from their first step."""
    return min(3 * scanner.crystal_depth_mm, scanner.radius_mm / 5)


def owners_by_track(steps: Hits, decay: np.ndarray) -> np.ndarray:
    """For each step, its decay's number and the track of the photon that entered the detector, as one key."""
    decay = decay.astype(np.int64) << 32
    tracks, first, track_of = np.unique(decay + steps.labels["track"], return_index=True, return_inverse=True)
    parent, particle = steps.labels["parent"][first], label(steps, "particle")[first]
    parents = decay[first] + parent
    found = np.minimum(tracks.searchsorted(parents), len(tracks) - 1)
    secondary = parent > 0
    # A photon whose parent is a charged primary, such as the positron, is an annihilation photon.
    born = (particle == PHOTON) & (particle[found] == OTHER_PARTICLE) & ~secondary[found]
    linked = secondary & (tracks[found] == parents) & ~born
    up = np.where(linked, found, np.arange(len(tracks)))
    for _ in range(_MOST_GENERATIONS.bit_length()):
        up = up[up]
    # An electron whose photon left no row still belongs to that photon.
    orphan = secondary & ~linked & (particle == OTHER_PARTICLE)
    return np.where(orphan, parents, tracks)[up][track_of]


def near_pairs(
    hits: Hits, group: np.ndarray, within_ps: float, within_mm: float, most_apart: int = _MOST_NEIGHBOURS
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each two hits that are close in place and time. The hits are in order of group and time."""
    earlier, later = [np.empty(0, int)], [np.empty(0, int)]
    rows = np.arange(len(hits))
    for apart in range(1, most_apart + 1):
        rows = rows[rows + apart < len(hits)]
        lag = (hits.time_ps[rows + apart] - hits.time_ps[rows]).view(np.uint64)
        rows = rows[(group[rows + apart] == group[rows]) & (lag <= within_ps)]
        if not len(rows):
            break
        with np.errstate(all="ignore"):
            squared = sum((axis[rows + apart] - axis[rows]) ** 2 for axis in (hits.x_mm, hits.y_mm, hits.z_mm))
        earlier.append(rows[squared <= within_mm**2])
        later.append(earlier[-1] + apart)
    return np.concatenate(earlier), np.concatenate(later)


def owners_by_place(steps: Hits, group: np.ndarray, scanner: Scanner) -> np.ndarray:
    """For each step, the place in order of group and time of the first step in its chain of near ones."""
    order = np.lexsort((steps.time_ps, group))
    earlier, later = near_pairs(steps[order], group[order], JOINING_PS, joining_mm(scanner))
    first = np.arange(len(steps))
    while (first[earlier] != first[later]).any():
        least = np.minimum(first[earlier], first[later])
        np.minimum.at(first, earlier, least)
        np.minimum.at(first, later, least)
        first = first[first]
    owner = np.empty_like(first)
    owner[order] = first
    return owner


def look_like_steps(sample: Hits, scanner: Scanner) -> bool:
    """One step in three has another beside it. Of whole photons, under one in a hundred has."""
    owner = owners_by_place(sample, np.asarray(label(sample, "run")), scanner)
    return len(np.unique(owner)) < 0.97 * len(sample)


def joined(steps: Hits, owner: np.ndarray) -> Hits:
    """Each owner's earliest row with their summed energy, in the owners' order."""
    ties = [steps.labels[name] for name in ("parent", "fraction_ps") if name in steps.labels]
    order = np.lexsort((*ties, steps.time_ps, owner))
    starts = starts_of(owner[order])
    summed = {"energy_kev": np.add.reduceat(steps.energy_kev[order].astype(float), starts).astype(np.float32)}
    summed |= {name: np.maximum.reduceat(steps.labels[name][order], starts) for name in _FLAGS if name in steps.labels}
    return with_columns(steps[order[starts]], rows=np.diff(starts, append=len(steps)), **summed)


def annihilation_photons(photons: Hits, account: Account) -> Hits:
    """Without those that the simulation itself says are something else."""
    charged = label(photons, "particle") == OTHER_PARTICLE
    keep = np.ones(len(photons), bool)
    for reason, unwanted in (
        ("prompt photons", label(photons, "prompt") != 0),
        ("not from ortho-positronium", label(photons, "not_ortho") != 0),
        ("primaries that are not photons", charged & (label(photons, "parent") == 0) & ("parent" in photons.labels)),
        ("photons that left no energy", photons.energy_kev == 0),
    ):
        account.leave_out(reason, label(photons, "rows")[keep & unwanted].sum())
        keep &= ~unwanted
    return photons if keep.all() else photons[keep]
