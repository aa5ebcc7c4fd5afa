"""Whether another map would explain the directions of the measured pairs better than the model's own.

The pairs from one small cell leave it in each direction as often as the attenuation along that line lets them, whatever
the activity. Simulated pairs show how that looks under the model's map. Let a rival map add d to a line's integral of
mu. If the rival is right, then within each cell the odds that a pair is a measured and not a simulated one go as
exp(-d), for the share of pairs that are unscattered. This is a logistic regression, with an intercept for each cell.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..calibration.peaks import Measured
from ..values.placement import Placement
from ..values.progress import checkpoint
from .listmode import Gaussians, Term, join_terms
from .model import Model
from .projections import Projections

_IN_A_CELL, _FEWEST_IN_CELL, _LEAST_CELL_MM = 40, 3, 6.0  # of the rarer kind of pair
_GRAZING = 0.4  # of the median integral. Thinner lines tell where the activity ends, more than where the body does
_LONGEST_STEP_MM, _MOST_STEPS = 15.0, 12
_SHIFT_PRIOR_MM, _SCALE_PRIOR, _FIXED = 100.0, 1.0, 1e-6


def _directions(pairs: Gaussians) -> np.ndarray:
    """(n, xyz): a pair's Gaussian is longest along its line."""
    covariance = pairs.covariance_mm2
    along = covariance[np.arange(len(pairs)), pairs.terms_mm2[:, [0, 3, 5]].argmax(axis=1)]
    along = np.einsum("nij,nj->ni", covariance, along)
    return along / np.linalg.norm(along, axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Mixture:
    """Measured and simulated pairs together."""

    position_mm: np.ndarray
    direction: np.ndarray
    is_measured: np.ndarray
    cell: np.ndarray
    clean_share: np.ndarray  # in the pair's cell
    integral: np.ndarray  # of mu along its line, under the model's map

    @property
    def steepest(self) -> float:
        return float(np.arcsin(np.quantile(np.abs(self.direction[:, 2]), 0.995)))

    @cached_property
    def _counts(self) -> tuple[np.ndarray, np.ndarray]:
        """In each cell: the measured pairs, and all."""
        return self._summed(self.is_measured), np.bincount(self.cell)

    @property
    def weight(self) -> float:
        """The information on a change of the log odds whose variance within the cells is 1."""
        measured, both = self._counts
        return float(measured @ (1 - measured / both))

    def _summed(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.cell, values)

    def only(self, rows: np.ndarray) -> "Mixture":
        """Of those, the ones in cells that still have both kinds."""
        fewer = np.minimum(self._summed(rows & self.is_measured), self._summed(rows & ~self.is_measured))
        has_both = fewer >= _FEWEST_IN_CELL
        kept, number = rows & has_both[self.cell], np.cumsum(has_both) - 1
        pairs = self.position_mm[kept], self.direction[kept], self.is_measured[kept]
        return Mixture(*pairs, number[self.cell[kept]], self.clean_share[kept], self.integral[kept])

    def under(self, projections: Projections) -> "Mixture":
        """With the model's map, and without the lines that graze it."""
        lines = projections.lines(self.direction)
        integral = projections.integrals(lines, projections.pixels(lines, self.position_mm))[0]
        return replace(self, integral=integral).only(integral > _GRAZING * np.median(integral))

    def fitted(self, integral: np.ndarray) -> tuple[float, np.ndarray]:
        """For a rival's integrals: the gain in log-likelihood, and each pair's chance of being a measured one."""
        measured, both = self._counts
        share, change = measured / both, self.clean_share * (self.integral - integral)
        intercept = np.log(share / (1 - share)) - self._summed(change) / both
        for _ in range(2):
            chance = 0.5 + 0.5 * np.tanh((intercept.astype("f4")[self.cell] + change) / 2)
            intercept += (measured - self._summed(chance)) / (self._summed(chance * (1 - chance)) + 0.1)
        log_odds = np.clip(intercept.astype("f4")[self.cell] + change, -30, 30)
        odds = np.exp(log_odds)
        likelihood = log_odds[self.is_measured].sum(dtype=float) - np.log1p(odds).sum(dtype=float)
        return float(likelihood - measured @ np.log(share) - (both - measured) @ np.log1p(-share)), odds / (1 + odds)

    def score(self, slopes: np.ndarray, chance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """And the information, of parameters on which the integrals have those (parameter, n) slopes."""
        features, weight = -self.clean_share * slopes, chance * (1 - chance)
        for feature in features:
            feature -= (self._summed(weight * feature) / (self._summed(weight) + 1e-9))[self.cell]
        information = np.einsum("in,jn->ij", features * weight, features, dtype=float)
        return np.einsum("in,n->i", features, self.is_measured - chance, dtype=float), information


def _cells(position_mm: np.ndarray, is_rarer: np.ndarray) -> np.ndarray:
    """Cubes, as small as still holds enough pairs."""

    def keys(places_mm: np.ndarray, cell_mm: float) -> np.ndarray:
        return np.floor(np.clip(places_mm / cell_mm, -1000, 1000)).astype(np.int64) @ [1, 2**11, 2**22]

    cell_mm, rarer_mm = _LEAST_CELL_MM, position_mm[is_rarer]
    while cell_mm < 200:
        counts = np.unique(keys(rarer_mm, cell_mm), return_counts=True)[1]
        if counts[counts >= _IN_A_CELL].sum() >= len(rarer_mm) / 2:
            break
        cell_mm *= 1.3
    return np.unique(keys(position_mm, cell_mm), return_inverse=True)[1]


def _drawn(model: Model, most: int) -> Term:
    """The pairs that the model expects, by their weights."""
    expected = join_terms([model.genuine, *model.others.values()])
    full_weight = max(float(np.quantile(model.genuine.weight, 0.9)), expected.weight.sum() / most)
    times = np.floor(np.maximum(expected.weight, 0) / full_weight + expected.events.uniform("mixture")).astype(int)
    return expected[np.repeat(np.arange(len(times)), times)]


def mixture_of(model: Model, most: int) -> Mixture:
    """Of a model of pairs, with up to about `most` of each kind."""
    measured, simulated = model.sample.events, _drawn(model, most)
    if len(measured) > most:
        measured = measured[measured.uniform("measured share") < most / len(measured)]
    position_mm = np.concatenate([measured.position_mm, simulated.events.position_mm])
    direction = np.concatenate([_directions(measured), _directions(simulated.events)])
    is_measured = np.arange(len(position_mm)) < len(measured)
    cell = _cells(position_mm, is_measured if len(measured) < len(simulated.events) else ~is_measured)
    clean = np.bincount(cell[~is_measured], simulated.clean, cell.max() + 1)
    clean_share = (clean / np.maximum(np.bincount(cell, ~is_measured), 1)).astype(np.float32)[cell]
    mixture = Mixture(position_mm, direction, is_measured, cell, clean_share, 0 * clean_share)
    return mixture.only(np.isfinite(direction).all(axis=1))


@dataclass(frozen=True, eq=False)
class Verdict:
    """A rival's best placement and factor on mu. `gain` is in log-likelihood, over the model's own map."""

    placement: Placement
    scale: float
    gain: float
    sigma: np.ndarray  # of the shift's x, y and z, and of the scale
    integral: np.ndarray
    chance: np.ndarray  # each pair's, of being a measured one


class Rival:
    """A map under one mirroring, whose shift and scale are still free."""

    def __init__(self, mixture: Mixture, projections: Projections, axes: np.ndarray) -> None:
        self._mixture, self._projections, self._axes = mixture, projections, axes
        self._lines = projections.lines(mixture.direction @ axes.astype("f4"))
        self._pixels = projections.pixels(self._lines, mixture.position_mm @ axes)
        self._per_mm = -self._lines.to_pixel @ axes.T.astype("f4")  # (2, n, xyz): how a shift moves the pixels

    def _integrals(self, shift_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._projections.integrals(self._lines, self._pixels + self._per_mm @ shift_mm.astype("f4"))

    def integral_at(self, shift_mm: np.ndarray) -> np.ndarray:
        return self._integrals(shift_mm)[0]

    def gain_at(self, shift_mm: np.ndarray) -> float:
        return self._mixture.fitted(self.integral_at(shift_mm))[0]

    def _newton(self, shift_mm: np.ndarray, scale: float, prior: np.ndarray) -> tuple[Verdict, np.ndarray]:
        """Also the step toward the maximum."""
        integral, per_pixel = self._integrals(shift_mm)
        gain, chance = self._mixture.fitted(scale * integral)
        by_shift = scale * np.einsum("kn,kni->in", per_pixel, self._per_mm)
        score, information = self._mixture.score(np.vstack([by_shift, integral]), chance)
        covariance = np.linalg.inv(information + np.diag(prior**-2.0))
        placement, sigma = Placement(self._axes, shift_mm), np.sqrt(np.diag(covariance))
        verdict = Verdict(placement, scale, gain, sigma, scale * integral, chance)
        return verdict, covariance @ score

    def best(self, shift_mm: np.ndarray, shifts: bool = True, scales: bool = False) -> Verdict:
        """From that shift on."""
        prior = np.array([_SHIFT_PRIOR_MM if shifts else _FIXED] * 3 + [_SCALE_PRIOR if scales else _FIXED])
        found, step = self._newton(shift_mm, 1.0, prior)
        for _ in range(_MOST_STEPS):
            checkpoint()
            step = step / max(1, np.abs(step[:3]).max() / _LONGEST_STEP_MM)
            if np.linalg.norm(step / found.sigma) < 0.5:
                break
            tried, onward = self._newton(found.placement.shift_mm + step[:3], found.scale + float(step[3]), prior)
            found, step = (tried, onward) if tried.gain > found.gain else (found, step / 3)
        return found


def leaning(mixture: Mixture, first: Verdict, second: np.ndarray) -> Measured:
    """How far the pairs lie from the first map, at 0, toward one with the `second` integrals, at 1.

    The model's image takes up part of a wrong map's fault, so a second map that is right may reach only a half.
    """
    score, information = mixture.score((second - first.integral)[None], first.chance)
    return Measured(float(score[0] / (information[0, 0] + 1e-3)), float((information[0, 0] + 1e-3) ** -0.5))


def mirrorings() -> list[np.ndarray]:
    """Those that keep z along the bore, the simplest first: of the axes alone, and then with x and y swapped."""
    signs = sorted(([x, y, z] for z in (1, -1) for y in (1, -1) for x in (1, -1)), key=lambda each: -sum(each))
    return [np.diag(each) @ np.eye(3)[order] for order in ([0, 1, 2], [1, 0, 2]) for each in signs]
