"""The Monte Carlo's lifetimes. A prompt photon passes for a third one only where the annihilation soon follows."""

import math

import numpy as np
import scipy

from ..checks.prompts import LAG_EDGES_PS
from ..physics.detector import difference_sigma_ps
from ..simulation.positrons import WATER_LIFETIME_PS, lifetimes_ps
from ..values.scanner import Scanner
from ..values.streams import Streams

_MEANS_PS = np.array([10, 125, 400, 1000, 2500, 8000, 30_000, 100_000.0])
_FEWEST_PROMPTS = 500


def _below(lag_ps: np.ndarray, mean_ps: float, sigma_ps: float) -> np.ndarray:
    """The cumulative distribution of an exponential with a Gaussian blur."""
    width = sigma_ps / mean_ps
    tail = np.exp(width**2 / 2 - lag_ps / mean_ps + scipy.special.log_ndtr(lag_ps / sigma_ps - width))
    return scipy.special.ndtr(lag_ps / sigma_ps) - tail


def lifetime_shares(histogram: np.ndarray | None, scanner: Scanner) -> np.ndarray | None:
    """The share of each of _MEANS_PS in the pairs' measured lags, beside chance. None if there are too few."""
    if histogram is None:
        return None
    # A prompt hit's time against the mean of two, and the blur of the pair's place along its line.
    sigma_ps = difference_sigma_ps(scanner) * math.sqrt(1 / 2 + 1 / 4 + 1 / 12)
    shapes = [np.diff(_below(LAG_EDGES_PS, mean_ps, max(sigma_ps, 10))) for mean_ps in _MEANS_PS]
    design, errors = np.column_stack([*shapes, np.diff(LAG_EDGES_PS) / 1e6]), np.sqrt(histogram + 10)
    counts = scipy.optimize.nnls(design / errors[:, None], histogram / errors)[0][:-1]
    return counts / counts.sum() if counts[_MEANS_PS < 5000].sum() > _FEWEST_PROMPTS else None


def drawn_lifetimes_ps(shares: np.ndarray | None, photons: np.ndarray, streams: Streams) -> np.ndarray:
    """With no shares, they are water's."""
    if shares is None:
        return lifetimes_ps(photons, WATER_LIFETIME_PS, streams)
    component = np.cumsum(shares)[:-1].searchsorted(streams.uniform("way"))
    return _MEANS_PS[component] * streams.exponential("lifetime")
