"""Lags between two singles whose true value is known: from a flight's length, or on average from the source's place."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ..values.geometry.base import Geometry
from ..values.scanner import ELECTRON_KEV, LIGHT_MM_PER_PS
from .coincidences import (
    LUTETIUM_LINES_KEV,
    Groups,
    SharedPhotons,
    both_ways,
    in_line,
    joined,
    late_ps,
    length,
    photopeak_pairs,
)

_SOFTEST_BETA_KEV = 270  # softer ones are lost among a source's scattered pairs


class Kind(IntEnum):
    """The first four are flights. Each has a mean lag of its own, since photons stop short of a crystal's centre."""

    GAMMA_202 = 0
    GAMMA_307 = 1
    BACKSCATTER = 2
    NEIGHBOUR = 3
    PAIR = 4
    PAIR_WITH_SOFT_HIT = 5


@dataclass(frozen=True, eq=False)
class Lags:
    """`lag_ps` is the second hit's time less the first's, and less the flight between them if it is one."""

    kind: Kind
    hits: Groups
    lag_ps: np.ndarray

    def __len__(self) -> int:
        return len(self.lag_ps)

    def __getitem__(self, rows: slice | np.ndarray) -> "Lags":
        return Lags(self.kind, self.hits[rows], self.lag_ps[rows])

    @property
    def is_flight(self) -> bool:
        return self.kind < Kind.PAIR


def _lags(kind: Kind, hits: Groups, geometry: Geometry) -> Lags:
    return Lags(kind, hits, late_ps(hits, geometry) if kind < Kind.PAIR else hits.time_ps[1] - hits.time_ps[0])


def lutetium_flights(from_beta: Groups, geometry: Geometry, eta: float) -> list[Lags]:
    return [
        _lags(kind, from_beta[in_line(from_beta.energy[1], line_kev, eta)], geometry)
        for kind, line_kev in zip((Kind.GAMMA_202, Kind.GAMMA_307), LUTETIUM_LINES_KEV, strict=True)
    ]


def possible_betas(across: Groups, eta: float, has_source: bool) -> Groups:
    """Either hit may be the beta, and is then hit 0."""
    if not has_source:
        return both_ways(across)
    doubles = both_ways(across[~in_line(across.energy, ELECTRON_KEV, eta, 2.5).any(axis=0)])
    return doubles[doubles.energy[0] > _SOFTEST_BETA_KEV]


def compton_flights(shared: SharedPhotons, geometry: Geometry, eta: float) -> list[Lags]:
    neighbours, backscatters = (each.hits(1, 2) for each in shared.whole(eta))
    return [_lags(Kind.BACKSCATTER, backscatters, geometry), _lags(Kind.NEIGHBOUR, neighbours, geometry)]


def source_pairs(across: Groups, shared: SharedPhotons, geometry: Geometry, eta: float) -> list[Lags]:
    """A soft hit counts only where the rest of its photon's energy was seen, so that it had not scattered before."""
    soft = joined(list(shared.whole(eta))).hits(0, 1)
    return [_lags(Kind.PAIR, photopeak_pairs(across, eta), geometry), _lags(Kind.PAIR_WITH_SOFT_HIT, soft, geometry)]


def source_lag_ps(pairs: Lags, geometry: Geometry, centre_mm: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The mean lag along each pair's line, for a Gaussian source with this inverse covariance."""
    line = pairs.hits.line_mm(geometry)
    direction, middle = line / length(line), geometry.centres(pairs.hits.crystal[0]) + line / 2
    weighted = precision.astype(np.float32) @ direction
    beyond_middle_mm = np.einsum("ij,ij->j", weighted, centre_mm[:, None].astype(np.float32) - middle)
    return -2 / LIGHT_MM_PER_PS * beyond_middle_mm / np.einsum("ij,ij->j", weighted, direction)


def source_shape(pairs: Lags, lag_ps: np.ndarray, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the inverse covariance of the places that these lags give."""
    line = pairs.hits.line_mm(geometry)
    places = geometry.centres(pairs.hits.crystal[0]) + line * (0.5 - 0.5 * LIGHT_MM_PER_PS * lag_ps / length(line))
    return places.mean(axis=1, dtype=float), np.linalg.inv(np.cov(places) + np.eye(3))
