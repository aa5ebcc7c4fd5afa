"""The split-photon veto, as a delayed triple would have met it had its decays been simultaneous.

The sorter rejects a triple if any of its hits has a neighbour: another single that is near in place and time. In a
prompt random, a further photon of one decay can be the neighbour of the other decay's hit. In a delayed triple the
decays lie a delay apart, so the sorter never sees that. Left alone, the delayed windows would count 3 to 6% too many.
"""

import numpy as np

from ..values.hits import Hits
from ..values.rows import spread

_CHANCE_WINDOWS = 4  # for each hit, in which the rate of neighbours by chance is measured
_CHANCE_DELAYS = 3.5  # after the triple's first window, and so beyond all of its own decays


def reach_ps(rules: np.void) -> int:
    """Return how long after a delayed triple's first hit a single can still matter to its weight."""
    return int(_CHANCE_DELAYS * rules["delay_ps"] + rules["window_ps"] + _CHANCE_WINDOWS * (2 * rules["near_ps"] + 1))


def _have_neighbour(hits: Hits, rows: np.ndarray, time_ps: np.ndarray, rules: np.void) -> np.ndarray:
    """Return whether each of the (n,) hits in those rows would have a neighbour, if it had come at that time."""
    first = hits.time_ps.searchsorted(time_ps - rules["near_ps"])
    end = hits.time_ps.searchsorted(time_ps + rules["near_ps"], "right")
    owner, other = spread(first, end)
    apart_mm2 = sum((axis[rows[owner]] - axis[other]) ** 2 for axis in (hits.x_mm, hits.y_mm, hits.z_mm))
    return np.bincount(owner[apart_mm2 < rules["apart_mm"] ** 2], minlength=len(rows)) > 0


def survival(hits: Hits, members: np.ndarray, delays: np.ndarray, rules: np.void) -> np.ndarray:
    """Return a factor for each of N delayed triples. Its mean is the chance that no photon of their decays vetoes them.

    `members` is (N, 3), the rows of each triple's hits. `delays` is (N, 3): by how many delays each was taken late.

    Each hit is moved into the windows of the triple's other decays, and a neighbour there makes the factor 0. An
    unrelated single can be that neighbour too. The sorter has already counted that chance in the hit's own window, so
    it is divided out. If m of K empty windows have a neighbour, (K + 1) / (K + 1 - m) estimates 1 / (1 - chance)
    without bias. For a second window the same holds with K + 2.
    """
    rows, own_delay = members.ravel(), delays.ravel()
    last_delay = np.repeat(delays.max(axis=1, initial=0), 3)
    undelayed_ps = hits.time_ps[rows] - own_delay * rules["delay_ps"]

    factor = np.ones(len(rows))
    for delay in range(3):
        moved = np.flatnonzero((delay != own_delay) & (delay <= last_delay))
        is_vetoed = _have_neighbour(hits, rows[moved], undelayed_ps[moved] + delay * rules["delay_ps"], rules)
        factor[moved[is_vetoed]] = 0

    by_chance = np.zeros(len(rows))
    for window in range(_CHANCE_WINDOWS):
        later_ps = int(_CHANCE_DELAYS * rules["delay_ps"]) + window * (2 * rules["near_ps"] + 1)
        by_chance += _have_neighbour(hits, rows, undelayed_ps + later_ps, rules)
    for other_window in (1, 2):
        trials = _CHANCE_WINDOWS + other_window
        factor *= np.where(other_window <= last_delay, trials / (trials - by_chance), 1)
    return factor.reshape(-1, 3).prod(axis=1)
