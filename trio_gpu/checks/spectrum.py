"""The energies of the photons whose partner is in the photopeak. Those below the peak have scattered."""

import numpy as np

from ..physics.detector import default_window_ps
from ..values.hits import Hits
from ..values.scanner import ELECTRON_KEV, LIGHT_MM_PER_PS, Scanner

EDGES_KEV = np.arange(280, 721, 4.0)
_WITHIN_BORE = 0.7  # of a line's length. A photon that flew from one crystal to the other has all of it.


def first_in_window(
    time_ps: np.ndarray, rows: np.ndarray, delay_ps: int, window_ps: float
) -> tuple[np.ndarray, np.ndarray]:
    """(2, pair): each of those rows and the first later single in its delayed window, if any. Also that one's lag."""
    later = np.maximum(time_ps.searchsorted(time_ps[rows] + delay_ps), rows + 1)
    lag_ps = time_ps.take(later, mode="clip") - time_ps[rows] - delay_ps
    close = (lag_ps < window_ps) & (later < len(time_ps))
    return np.array([rows[close], later[close]]), lag_ps[close]


def is_from_the_bore(apart_mm: np.ndarray, lag_ps: np.ndarray, scanner: Scanner) -> np.ndarray:
    """Whether two hits so far apart, in place and in time, are a pair that began between them."""
    return (apart_mm > scanner.radius_mm) & (LIGHT_MM_PER_PS * lag_ps < _WITHIN_BORE * apart_mm)


def partner_spectrum(hits: Hits, scanner: Scanner) -> np.ndarray:
    """(2, bin): in the prompt window, and in a delayed one. Of singles in time order."""
    rows = np.flatnonzero((hits.energy_kev > EDGES_KEV[0]) & (hits.energy_kev < EDGES_KEV[-1]))
    time_ps, window_ps, spectra = hits.time_ps[rows], int(default_window_ps(scanner)), []
    for delay_ps in (0, 2 * window_ps):
        close, lag_ps = first_in_window(time_ps, np.arange(len(rows)), delay_ps, window_ps)
        both = rows[close]
        apart_mm = np.sqrt(sum(np.diff(axis[both], axis=0)[0] ** 2 for axis in (hits.x_mm, hits.y_mm, hits.z_mm)))
        is_pair = is_from_the_bore(apart_mm, lag_ps, scanner)
        energy_kev = hits.energy_kev[both[:, is_pair]]
        partner_in_peak = np.abs(energy_kev[::-1] - ELECTRON_KEV) < 1.5 * scanner.energy_eta * ELECTRON_KEV**0.5
        spectra.append(np.histogram(energy_kev[partner_in_peak], EDGES_KEV)[0])
    return np.array(spectra)
