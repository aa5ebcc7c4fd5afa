"""Whether a batch fits its scanner: by chi2, by the energy sum, and by where its hits lie.

Each test asks whether more events fail than sound data could ever make fail, so a sound batch of any
size raises an alarm about once in a million.
"""

from dataclasses import replace

import numpy as np

from .. import backends
from ..backends.cpu import on_host
from ..values.checks import unit_findings
from ..values.events import Events
from ..values.findings import Finding
from ..values.scanner import ELECTRON_KEV, Scanner
from ..values.selection import Selection
from ..values.vertices import NO_TIME, Status
from . import causes
from .quality import Sample, crystal_share, fit_chi2, fits_badly, is_mostly_split, too_many
from .selection import rule_statuses
from .solver import Fit

SAMPLE_EVENTS = 2500
_QUICK_EVENTS = 250  # enough for all but chi2, whose test is cheap
_FEWEST_EVENTS = 8
_FEWEST_OFF_SUM = 500  # of a raw view's triples, over 3% hold a decay's whole energy
_OUTSIDE_SHARE = 0.02  # of sound hits, in a scanner that is not quite a cylinder
_UNUSED_BY = {"treco": "wrong-energies", "ereco": "wrong-times"}  # each closed form ignores that quantity


def _evenly(length: int, most: int) -> slice:
    return slice(None, None, 1 + (length - 1) // most)


def _sample(events: Events, chi2: np.ndarray, most: int, fit: Fit) -> tuple[Sample, np.ndarray]:
    """Evenly spread, and without events that lack a position or a time. Also gives their chi2."""
    rows = _evenly(len(events), most)
    positions, times, energies, chi2 = on_host([array[rows] for array in (*events.arrays, chi2)])
    known = np.isfinite(positions).all(axis=(1, 2)) & np.isfinite(times).all(axis=1)
    if times.dtype == np.int64:
        known &= (times != NO_TIME).all(axis=1)
    if not np.isnan(energies).all():
        known &= np.isfinite(energies).all(axis=1)
    times = times[known].astype(float if times.dtype.kind == "f" else np.int64)
    lags = (times - times.min(axis=1, keepdims=True, initial=times.max(initial=0))).astype(float)
    columns = positions[known].astype(float), lags, energies[known].astype(float), times.astype(float)
    return Sample(*columns, backends.for_small_work(fit.backend), fit.method), chi2[known]


def _figures(sample: Sample, chi2: np.ndarray, inside: float) -> str:
    figures = []
    if np.isfinite(chi2).any():
        figures.append(f"median chi2 {np.median(chi2[np.isfinite(chi2)]):.3g}, where 2.4 is right")
    if np.isfinite(sample.energies).all():
        figures.append(f"energies sum to {np.median(sample.energies.sum(axis=1)):.4g} keV, where 1022 is right")
    return "; ".join([*figures, f"{inside:.0%} of hits lie in the crystals"])


def lie_outside(positions: np.ndarray, scanner: Scanner) -> bool:
    """Of hits, (N, 3). One event's three are not independent, so they count as one."""
    return too_many((1 - crystal_share(positions, scanner)) * len(positions) / 3, len(positions) // 3, _OUTSIDE_SHARE)


def _despite_selection(sample: Sample, chi2: np.ndarray, scanner: Scanner, selection: Selection) -> list[Finding]:
    """A detector's raw view is mostly background, so the triples that break no rule are judged by themselves too."""
    off_sum = np.abs(sample.energies.sum(axis=1) - 2 * ELECTRON_KEV) > selection.limits()["sum_kev"]
    if off_sum.all() and len(chi2) >= _FEWEST_OFF_SUM:
        return causes.likeliest(sample, scanner, chi2, False, False, [])
    kept = rule_statuses(selection, sample.positions, sample.lags, sample.energies) == Status.OK
    found = causes.despite_background(sample, scanner, chi2, selected=kept.mean() > 0.99)
    if found or kept.all() or not fits_badly(chi2[kept]):
        return found
    return causes.despite_background(sample.only(kept), scanner, chi2[kept], selected=True)


def despite_coarse_times(finding: Finding) -> Finding:
    """Return the verdict where the fit has withdrawn the vertices whose times are too coarse. The rest are sound."""
    return replace(finding, code="coarse-times") if finding.code == "wrong-times" else finding


def verdict(events: Events, fitted_chi2: np.ndarray, fit: Fit) -> Finding | None:
    """Return what is wrong with these triples, under the code of its likeliest cause; or None."""
    if len(events) < _FEWEST_EVENTS:
        return None
    with np.errstate(all="ignore"):
        (first_look,) = on_host([fitted_chi2[_evenly(len(events), SAMPLE_EVENTS)]])
        in_doubt = fit.method != "trio" or fits_badly(first_look)
        sample, chi2 = _sample(events, fitted_chi2, SAMPLE_EVENTS if in_doubt else _QUICK_EVENTS, fit)
        if len(chi2) < _FEWEST_EVENTS:
            return None
        scanner, hits, measured = fit.scanner, sample.positions.reshape(-1, 3), np.isfinite(sample.energies).all()
        if measured and (fit.method != "trio" or fits_badly(chi2)):
            chi2 = fit_chi2(sample, scanner)  # TRIO's, and allowing for the crystals' size
        misfit, outside = measured and fits_badly(chi2), lie_outside(hits, scanner)
        split, units = is_mostly_split(sample, scanner), unit_findings(*events.arrays, scanner)
        if not (misfit or outside or split or units):
            return None
        figures = _figures(sample, chi2, crystal_share(hits, scanner))
        if fit.selection and not (outside or units):
            likeliest = _despite_selection(sample, chi2, scanner, fit.selection) if misfit else []
        else:
            likeliest = causes.likeliest(sample, scanner, chi2 if misfit else None, outside, split, units)
    if not likeliest or (likeliest[0] == causes.BACKGROUND and (fit.selection or (fit.min_probability and not split))):
        return Finding("routine", f"many triples look like background, which is what the cut is for: {figures}")
    listed = "; ".join(f"({number}) {cause.text}" for number, cause in enumerate(likeliest[:3], 1))
    text = f"the data do not fit the scanner: {figures}. Likeliest causes: {listed}"
    code = "poor-fit" if likeliest[0].code == _UNUSED_BY.get(fit.method) else likeliest[0].code
    return Finding(code, text, values=likeliest[0].values)
