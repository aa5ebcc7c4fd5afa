"""The standard selection: its limits for a scanner, and its rules on triples that are already formed."""

import math
from functools import lru_cache

import numpy as np

from ..backends.numpy_kernels.rules import judge
from ..backends.rules import RULES, Count
from ..physics.detector import default_window_ps, difference_sigma_ps
from ..values.scanner import ELECTRON_KEV, LIGHT_MM_PER_PS, Scanner
from ..values.selection import Selection
from ..values.threads import slices
from ..values.vertices import Status, Vertices
from .prompts import bend_deg

_DELAY_WINDOWS = 5  # beyond anything that one decay can do, bounces across the bore included
STATUS_OF = {
    Count.PASSED: Status.OK,
    Count.PROMPT_PHOTON: Status.PROMPT_PHOTON,
    Count.SPLIT_PHOTON: Status.SPLIT_PHOTON,
    Count.TIMES_APART: Status.TIMES_APART,
    Count.PAIR_WITH_STRAY: Status.PAIR_WITH_STRAY,
    Count.WRONG_SUM: Status.SPURIOUS,
}


@lru_cache(maxsize=32)
def completed(selection: Selection, scanner: Scanner) -> Selection:
    """With every limit set, but for the two that only an isotope with prompt photons needs."""
    sigma_kev = max(scanner.energy_eta * math.sqrt(ELECTRON_KEV), 5)
    sigma_ps = difference_sigma_ps(scanner)
    apart_mm = 0.365 * scanner.radius_mm  # 150 mm in the Quadra; true hits are seldom under 21 degrees apart
    standard = Selection(
        window_ps=round(default_window_ps(scanner)),
        highest_kev=round(ELECTRON_KEV + 4 * sigma_kev),
        apart_mm=round(apart_mm, 1),
        near_ps=round(apart_mm / LIGHT_MM_PER_PS + 4 * sigma_ps),
        slack_ps=round(3 * sigma_ps + scanner.crystal_depth_mm / LIGHT_MM_PER_PS),
        pair_kev=round(min(2.5 * sigma_kev, 60), 1),
        sum_kev=round(3 * math.sqrt(2) * sigma_kev),
        min_probability=0.04,
        clear_mm=round(0.2 * scanner.radius_mm),
        peak_low_kev=round(max(ELECTRON_KEV - 2.5 * sigma_kev, 350)),
        peak_high_kev=round(ELECTRON_KEV + 3 * sigma_kev),
    )
    return standard.with_limits(**selection.limits())


@lru_cache(maxsize=64)
def kernel_rules(selection: Selection, prescale_bits: int = -1) -> np.ndarray:
    """The `Rules` struct of a completed selection, as an array of one. Do not change it."""
    values = selection.limits() | {"prescale_bits": prescale_bits}
    values["delay_ps"] = _DELAY_WINDOWS * int(max(values["window_ps"], values["near_ps"], 1))
    return np.array([tuple(values[name] for name in RULES.names or ())], RULES)


def rule_statuses(selection: Selection, positions: np.ndarray, times: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """For each triple, the status of the first rule that it breaks. One with no energies breaks none of theirs."""
    rules, status = kernel_rules(selection)[0], np.empty(len(times), np.uint8)
    by_count = np.array(list(STATUS_OF.values()), np.uint8)
    for part in slices(len(times), 16_384):
        hits = np.empty((3, 5, part.stop - part.start), np.float32)
        clock = times[part].astype(float if times.dtype.kind == "f" else np.int64)
        with np.errstate(all="ignore"):
            hits[:, :3], hits[:, 4] = positions[part].transpose(1, 2, 0), energies[part].T
            hits[:, 3] = (clock - clock[:, :1]).T
            hits[:, 4, np.isnan(hits[:, 4]).all(axis=0)] = 2 * ELECTRON_KEV / 3
            status[part] = by_count[judge(rules, *hits)]
    return status


def cut_fits(found: Vertices, trio: Vertices, hits_mm: np.ndarray, limit: float, selection: Selection | None) -> None:
    """Mark the good vertices whose TRIO fit is too poor, or lies at one of its hits, as for Lu-176's cascade."""
    if math.isfinite(limit):
        found.status[(found.status == Status.OK) & ~(trio.chi2 <= limit)] = Status.SPURIOUS
    if selection and selection.clear_mm:
        good = np.flatnonzero(found.status == Status.OK)
        for rows in (good[part] for part in slices(len(good), 16_384)):
            with np.errstate(all="ignore"):
                flights = hits_mm.take(rows, axis=0) - trio.position_mm.take(rows, axis=0)[:, None]
                near = (np.einsum("ijk,ijk->ij", flights, flights) < selection.clear_mm**2).any(axis=1)
            found.status[rows[near]] = Status.IN_CRYSTAL


def cut_straight(found: Vertices, trio: Vertices, events_mm: np.ndarray, exempt: np.ndarray, least_deg: float) -> None:
    """Mark the good vertices that a pair and a prompt photon could give. One whose prompt was seen apart is exempt."""
    is_straight = bend_deg(events_mm, trio.position_mm) < least_deg
    found.status[(found.status == Status.OK) & is_straight & ~exempt] = Status.PROMPT_PHOTON
