"""Each crystal's gain beside the others': the shift in log energy that makes its spectrum match theirs."""

import numpy as np

from ..values.progress import checkpoint
from ..values.threads import slices
from .gathering import BINS, LOG_STEP
from .pooling import PerCrystal

_SHIFTS = np.arange(-26, 26.1, 0.5)  # in bins: gains from 0.66 to 1.5
_SPREADS = np.geomspace(0.25, 16, 19)  # that are tried, in bins
_LEAST_EVIDENCE = 10.0  # in log likelihood, for the crystals of a block to differ at all
_FOR_TEMPLATE, _MOST_ROUNDS = 8000, 15  # crystals, and rounds


def _shifted(spectra: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Their sum, with each moved back by its shift."""
    bins, whole = np.arange(BINS), np.rint(2 * shift) / 2
    return np.sum([np.interp(bins + each, bins, spectra[whole == each].sum(axis=0)) for each in np.unique(whole)], 0)


def _log_likelihoods(spectra: np.ndarray, template: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """(spectrum, shift), each with its greatest at zero. Only the lines count, and not the continuum under them."""
    bins = np.arange(BINS)
    smoothing = np.exp(-0.5 * ((bins[:, None] - bins) / 9) ** 2)
    smoothing /= smoothing.sum(axis=1, keepdims=True)
    template = template + 0.02 * template.mean()
    lines = template / (smoothing @ template)
    lines = 1 + (lines - 1) * np.clip((bins - 30) / 10, 0, 1)  # the threshold's edge is no line
    moved = np.array([np.interp(bins - shift, bins, lines) for shift in shifts]).T
    found = spectra @ (np.log(moved) - smoothing.T @ moved).astype(np.float32)
    return found - found.max(axis=1, keepdims=True)


def _posterior(log_likelihood: np.ndarray, centre: np.ndarray, spread: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Each shift's mean and variance under a Gaussian prior, and the log evidence for that prior."""
    shifts = _SHIFTS.astype(np.float32)
    prior = np.exp(-0.5 * np.minimum(((shifts - centre[:, None].astype(np.float32)) / np.float32(spread)) ** 2, 60))
    weight = np.exp(np.maximum(log_likelihood, -40)) * prior
    total = weight.sum(axis=1)
    mean = weight @ shifts / total
    variance = np.maximum(weight @ shifts**2 / total - mean**2, 0)
    return mean, variance, float(np.log(total / prior.sum(axis=1)).sum(dtype=float))


def _best_spread(log_likelihood: np.ndarray, centre: np.ndarray) -> float:
    """Zero unless the data ask for one."""
    some = slice(None, None, 1 + len(centre) // 3000)
    evidence = [_posterior(log_likelihood[some], centre[some], spread)[2] for spread in _SPREADS]
    return float(_SPREADS[np.argmax(evidence)]) if max(evidence) > evidence[0] + _LEAST_EVIDENCE else 0.0


def _aligned(spectra: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, float]:
    """The template and the spread about `centre`. Each sharpens the other, until the errors stop falling."""
    shift, spread, before = centre, 0.0, np.inf
    for _ in range(_MOST_ROUNDS):
        checkpoint()
        log_likelihood = _log_likelihoods(spectra, _shifted(spectra, shift), _SHIFTS)
        if not (spread := _best_spread(log_likelihood, centre)):
            return _shifted(spectra, centre), 0.0
        shift, variance, _ = _posterior(log_likelihood, centre, spread)
        if (typical := float(np.median(variance))) > 0.93 * before or typical < 0.01:
            break
        before = typical
    return _shifted(spectra, shift), spread


def _shifts(spectra: np.ndarray, centre: np.ndarray) -> PerCrystal:
    some = slice(None, None, 1 + len(spectra) // _FOR_TEMPLATE | 1)
    template, spread = _aligned(spectra[some], centre[some])
    shift, variance = centre.copy(), np.zeros(len(centre))
    for part in slices(len(spectra), 8192) if spread else ():
        log_likelihood = _log_likelihoods(spectra[part], template, _SHIFTS)
        shift[part], variance[part], _ = _posterior(log_likelihood, centre[part], spread)
    return PerCrystal(shift, np.sqrt(variance), spread)


def relative_gains(spectra: np.ndarray, block: np.ndarray) -> PerCrystal:
    """Near 1. A crystal with few counts has about its block's gain. Errors and the spread are relative."""
    order = np.argsort(block, kind="stable")
    of_blocks = np.add.reduceat(spectra[order], np.flatnonzero(np.diff(block[order], prepend=-1)))
    blocks = _shifts(of_blocks, np.zeros(len(of_blocks)))
    crystals = _shifts(spectra, blocks.value[block])
    error = crystals.error if crystals.spread else blocks.error[block]
    return PerCrystal(np.exp(LOG_STEP * crystals.value), LOG_STEP * error, LOG_STEP * crystals.spread)
