"""What an isotope's prompt photons mean for a triple: a lifetime if one was seen, and a stricter selection.

A prompt photon and an ordinary pair pass for a triple. The fit then puts the vertex almost on the pair's line, so two
of the photons seem nearly back to back.
"""

import math

import numpy as np

from ..values.events import Events
from ..values.isotopes import Isotope
from ..values.scanner import ELECTRON_KEV, LIGHT_MM_PER_PS, Scanner
from ..values.selection import Selection
from ..values.vertices import NO_TIME, Vertices

PROMPT_PLACE = ("prompt_x_mm", "prompt_y_mm", "prompt_z_mm")
PROMPT_LEAD = "prompt_lead_ps"  # from the prompt photon's hit to the triple's first
PROMPT_HIT = (*PROMPT_PLACE, PROMPT_LEAD, "prompt_kev")  # labels, which are NaN where none was seen
_MANY_PROMPTS, _BEND_DEG = 0.3, 15.0


def least_prompt_kev(isotope: Isotope, scanner: Scanner) -> float:
    """A hit above this is the prompt photon's: four sigmas over 511 keV, or half way to it, but at least two."""
    sigma_kev = max(scanner.energy_eta * math.sqrt(ELECTRON_KEV), 5)
    half_way_kev = ((isotope.prompt_kev or math.inf) - ELECTRON_KEV) / 2
    return round(ELECTRON_KEV + min(max(half_way_kev, 2 * sigma_kev), 4 * sigma_kev))


def for_isotope(selection: Selection, isotope: Isotope | None, scanner: Scanner) -> Selection:
    """With the limits that it calls for, where none are given."""
    if isotope is None or isotope.prompt_kev is None:
        return selection
    highest_kev = least_prompt_kev(isotope, scanner)
    in_peak = highest_kev < ELECTRON_KEV + 3 * scanner.energy_eta * math.sqrt(ELECTRON_KEV)
    needed = Selection(
        highest_kev=highest_kev,
        peak_high_kev=highest_kev if in_peak else None,
        bend_deg=_BEND_DEG if isotope.prompt_share > _MANY_PROMPTS else None,
    )
    return needed.with_limits(**selection.limits())


def bend_deg(hits_mm: np.ndarray, vertex_mm: np.ndarray) -> np.ndarray:
    """How far from back to back the most nearly opposite two of each triple's photons are."""
    with np.errstate(all="ignore"):
        rays = hits_mm - vertex_mm[:, None]
        rays = rays / np.linalg.norm(rays, axis=2, keepdims=True)
        cosine = np.einsum("nhi,nhi->nh", rays, np.roll(rays, 1, axis=1)).min(axis=1)
        return np.degrees(np.arccos(np.clip(-cosine, -1, 1))).astype(np.float32)


def has_prompt(events: Events) -> np.ndarray:
    return np.isfinite(events.labels.get(PROMPT_LEAD, np.nan))


def lifetime_ps(events: Events, found: Vertices) -> np.ndarray:
    """From the prompt photon's emission, taken to be at the vertex, to the decay."""
    prompt_mm = np.column_stack([events.labels[name] for name in PROMPT_PLACE])
    flight_ps = np.linalg.norm(prompt_mm - found.position_mm, axis=1) / LIGHT_MM_PER_PS
    since_first_hit_ps = np.where(found.time_ps == NO_TIME, np.nan, found.time_ps - events.times_ps[:, 0])
    return (since_first_hit_ps + events.labels[PROMPT_LEAD] + flight_ps).astype(np.float32)


def prompt_labels(events: Events, found: Vertices, selection: Selection | None) -> dict[str, np.ndarray]:
    """The columns that the vertices gain."""
    labels = {"lifetime_ps": lifetime_ps(events, found)} if set(PROMPT_HIT) <= events.labels.keys() else {}
    if selection and selection.bend_deg:
        labels["bend_deg"] = bend_deg(events.positions_mm, found.position_mm)
    return labels
