"""What the detector does to hits before they are grouped: its blur, and its energy window."""

import math

import numpy as np

from ..values.account import Account
from ..values.hits import Hits, label, with_columns
from ..values.scanner import ELECTRON_KEV, Scanner, time_sigma_at
from ..values.streams import Streams, streams_for
from ..values.vertices import NO_TIME


def _streams_of(hits: Hits, seed: int) -> Streams:
    """Return each hit's stream, keyed by what the hit is. The files and blocks that it came in have no say."""
    places = (np.asarray(axis, np.float32) for axis in (hits.x_mm, hits.y_mm, hits.z_mm))
    return streams_for(
        "smear", seed, hits.time_ps, np.asarray(hits.energy_kev, np.float32), *places, label(hits, "event")
    )


def smeared(hits: Hits, scanner: Scanner, seed: int, account: Account) -> Hits:
    """Return the hits with blurred times and energies. Those that lie in a crystal move to its centre."""
    time_noise, energy_noise = _streams_of(hits, seed).normals("blur", 2)
    late = (label(hits, "fraction_ps") + time_sigma_at(scanner, hits.energy_kev) * time_noise).astype(np.float32)
    exact_kev = np.maximum(hits.energy_kev, 0)
    energy = (exact_kev + scanner.energy_eta * np.sqrt(exact_kev) * energy_noise).astype(np.float32)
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
