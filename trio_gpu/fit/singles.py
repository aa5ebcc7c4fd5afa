"""Whether singles fit their scanner. Few become triples, so a mistake must be seen in the singles themselves."""

import numpy as np

from ..physics.detector import default_window_ps
from ..values.findings import Finding
from ..values.hits import Hits
from ..values.scanner import ELECTRON_KEV, Scanner
from . import causes
from .quality import too_many
from .verdict import lie_outside

_FEWEST_SINGLES = 24
# A line between two places drawn at random on a ring passes this far from the axis, over the radius, one time in six.
# Lines that are further out still join neighbouring blocks, as Lu-176's do.
_GRAZING, _GRAZING_BY_CHANCE = (0.9, 0.983), 1 / 6
_MOST_GRAZING = 0.05  # of a subject's own pairs


def _grazing_share(hits: Hits, scanner: Scanner) -> float | None:
    """Of the photopeak pairs, if more graze the bore's wall than a subject and accidentals can explain."""
    peak = hits[np.abs(hits.energy_kev - ELECTRON_KEV) < 40]
    window_ps, envelope = default_window_ps(scanner), scanner.geometry.envelope
    first = np.flatnonzero(np.diff(peak.time_ps) < window_ps)
    if not len(first):
        return None
    angle = np.arctan2(peak.y_mm - envelope.centre_mm[1], peak.x_mm - envelope.centre_mm[0])
    from_axis = np.abs(np.cos((angle[first + 1] - angle[first]) / 2))
    grazing = int(((from_axis > _GRAZING[0]) & (from_axis < _GRAZING[1])).sum())
    accidentals = len(peak) * window_ps / max(float(np.median(np.diff(peak.time_ps))) / np.log(2), 1)
    allowed = _MOST_GRAZING + 1.5 * _GRAZING_BY_CHANCE * min(accidentals / len(first), 1)
    share = grazing / len(first)
    is_scrambled = share < 0.8  # if nearly all do, it is a source between two modules on a bench
    return share if is_scrambled and too_many(grazing, len(first), allowed) else None


def misfits(hits: Hits, scanner: Scanner, in_kev: bool = True) -> Finding | None:
    """Return a finding that lists all that is wrong with these singles, which are in time order."""
    sample = hits[:: 1 + len(hits) // 3000]
    sample = sample[np.isfinite(sample.position_mm).all(axis=1) & np.isfinite(sample.energy_kev)]
    if len(sample) < _FEWEST_SINGLES:
        return None
    found, code = [], "wrong-geometry"
    if lie_outside(sample.position_mm, scanner):
        found.append(causes.geometry(sample.position_mm.astype(float), scanner))
    if in_kev and not 60 < (typical := float(np.median(sample.energy_kev))) < 1100:
        code = "wrong-energies"
        found.append(
            f"the energies' unit is wrong: their median is {typical:.3g}, where some hundred keV are right. Name it "
            "with --units; or if they are raw charge, run trio calibrate"
        )
    if "crystal" in hits.labels and (share := _grazing_share(hits, scanner)):
        found.append(
            f"the lines of {share:.0%} of the photopeak pairs graze the bore's wall. Unless a source lies there, the "
            "ids are not numbered as this scanner's are: give it a crystal table with your own ids"
        )
    return Finding(code, f"the singles do not fit the scanner: {'; '.join(found)}") if found else None
