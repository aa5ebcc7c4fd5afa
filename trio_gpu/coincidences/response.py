"""What the detector does to hits before they are grouped: its blur, and its energy window."""

import math

import numpy as np

from ..physics import detector
from ..values.account import Account
from ..values.hits import Hits, label, with_columns
from ..values.scanner import ELECTRON_KEV, Scanner
from ..values.vertices import NO_TIME


def smeared(hits: Hits, scanner: Scanner, rng: np.random.Generator, account: Account) -> Hits:
    """With blurred times and energies. Hits that lie in the scanner's crystals move to their centres."""
    late = detector.smear_time(rng, scanner, label(hits, "fraction_ps"), hits.energy_kev).astype(np.float32)
    energy = detector.smear_energy(rng, scanner, np.maximum(hits.energy_kev, 0)).astype(np.float32)
    whole = np.floor(np.nan_to_num(late))
    time = np.where(hits.time_ps == NO_TIME, NO_TIME, hits.time_ps + whole.astype(np.int64))
    at = hits.position_mm.T
    crystal = scanner.geometry.crystal_at(at, reach_mm=0.1)
    inside = crystal >= 0
    at[:, inside] = scanner.geometry.centres(crystal[inside])
    if not inside.all():
        account.note("some hits lie outside the scanner's crystals, so smearing left their positions as they were")
    x, y, z = np.ascontiguousarray(at, np.float32)
    return with_columns(hits, x_mm=x, y_mm=y, z_mm=z, time_ps=time, fraction_ps=late - whole, energy_kev=energy)


def highest_annihilation_kev(scanner: Scanner) -> float:
    """511 keV and six standard deviations."""
    return ELECTRON_KEV + max(6 * scanner.energy_eta * math.sqrt(ELECTRON_KEV), 40)


def within_energies(hits: Hits, low_kev: float, high_kev: float, why_high: str, account: Account) -> Hits:
    below, above = hits.energy_kev < low_kev, hits.energy_kev > high_kev
    if not (below.any() or above.any()):
        return hits
    rows = label(hits, "rows")
    account.leave_out(f"under {low_kev:.0f} keV", rows[below].sum())
    account.leave_out(f"over {high_kev:.0f} keV{why_high}", rows[above].sum())
    return hits[~(below | above)]
