"""A line in a spectrum."""

import math
from typing import NamedTuple

import numpy as np

_BINS, _REACH = 48, (-2.6, 3.4)  # in sigmas; the low side holds scatter and escaping X-rays
_FEWEST, _LEAST_SIGNIFICANCE = 100, 6


class Measured(NamedTuple):
    value: float
    error: float

    def differs_from(self, stated: float, allowed: float, sigmas: float = 3) -> bool:
        """By more than the method's own bias may be, and beyond chance."""
        return abs(self.value - stated) > allowed + sigmas * self.error

    def scaled(self, factor: float) -> "Measured":
        return Measured(self.value * factor, self.error * factor)


class Peak(NamedTuple):
    centre: Measured
    sigma: Measured
    counts: float


def _terms(x: np.ndarray, centre: float, sigma: float) -> np.ndarray:
    """(bin, term): the Gaussian, a level, and the step that photons which lost a little energy make."""
    u = (x - centre) / sigma
    return np.column_stack([np.exp(-u * u / 2), np.ones_like(u), 1 / (1 + np.exp(np.clip(1.7 * u, -30, 30)))])


def _fitted(values: np.ndarray, centre: float, sigma: float) -> Peak | None:
    """By Gauss and Newton's steps on the Poisson likelihood. It is on the path of every run, so it needs no SciPy."""
    counts, edges = np.histogram(values, _BINS, tuple(centre + sigma * np.array(_REACH)))
    x, bin_width, widest = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0], 2 * sigma
    if counts.sum() < _FEWEST:
        return None
    expected = counts.mean() + 0.0 * x
    for _ in range(8):
        weight, terms = 1 / np.sqrt(expected), _terms(x, centre, sigma)
        heights = np.linalg.lstsq(terms * weight[:, None], counts * weight)[0]
        if heights[0] <= 0:
            return None
        expected, u = np.maximum(terms @ heights, 0.5), (x - centre) / sigma
        slopes = heights[0] * terms[:, :1] * np.column_stack([u, u * u]) / sigma
        design = np.hstack([slopes, terms]) * weight[:, None]
        covariance = np.linalg.pinv(design.T @ design)
        step = np.clip((covariance @ design.T @ ((counts - terms @ heights) * weight))[:2], -0.4 * sigma, 0.4 * sigma)
        centre, sigma = centre + step[0], float(np.clip(sigma + step[1], bin_width, widest))
    errors = np.sqrt(np.abs(np.diag(covariance)))
    if heights[0] < _LEAST_SIGNIFICANCE * errors[2] or not edges[0] < centre < edges[-1]:
        return None
    in_peak = heights[0] * sigma * math.sqrt(2 * math.pi) / bin_width
    return Peak(Measured(float(centre), float(errors[0])), Measured(sigma, float(errors[1])), in_peak)


def peak_near(values: np.ndarray, guess: float, reach: float, sigma: float) -> Peak | None:
    """The line that stands out most within `reach` of the guess. None if there is none, or it is no Gaussian."""
    low, high = guess - reach - 6 * sigma, guess + reach + 6 * sigma
    values = values[(values > low - 4 * sigma) & (values < high + 6 * sigma)]
    counts, edges = np.histogram(values, math.ceil((high - low) / sigma * 4), (low, high))
    u = np.arange(-12, 13) / 4
    curvature = (1 - u * u) * np.exp(-u * u / 2)
    standing_out, x = np.convolve(counts, curvature - curvature.mean(), "same"), (edges[1:] + edges[:-1]) / 2
    centre = float(x[np.where(np.abs(x - guess) <= reach + sigma / 4, standing_out, -np.inf).argmax()])
    for _ in range(3):
        if (peak := _fitted(values, centre, sigma)) is None:
            return None
        centre, sigma = peak.centre.value, peak.sigma.value
    return peak if abs(centre - guess) < reach + sigma else None
