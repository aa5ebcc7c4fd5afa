"""The coincidences that calibrate: photopeak pairs, Lu-176's flights, and photons that two blocks shared."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..values.geometry.base import Geometry
from ..values.scanner import ELECTRON_KEV, LIGHT_MM_PER_PS

LUTETIUM_LINES_KEV = (201.83, 306.78)
FAR = 0.8  # of the radius. A shorter flight cannot be told from a pair by its time.
_FEWEST_BETAS, _NEAR_FLIGHT_PS = 30, 800
_PARTNER_EDGES_KEV = (270, 365, 460, 555)  # around the 307 keV line, the photopeak, and the valley between them


@dataclass(frozen=True, eq=False)
class Groups:
    """Singles that came together, and that no other came near. Each array is (hit, group)."""

    crystal: np.ndarray
    energy: np.ndarray
    time_ps: np.ndarray  # since the group's first

    def __len__(self) -> int:
        return self.crystal.shape[1]

    def __getitem__(self, chosen: Any) -> "Groups":
        """By a slice or a mask."""
        if isinstance(chosen, slice):
            return Groups(self.crystal[:, chosen], self.energy[:, chosen], self.time_ps[:, chosen])
        if chosen.all():
            return self
        rows = np.flatnonzero(chosen)
        return Groups(*(each.take(rows, axis=1) for each in (self.crystal, self.energy, self.time_ps)))

    def hits(self, *order: int) -> "Groups":
        return Groups(self.crystal[[*order]], self.energy[[*order]], self.time_ps[[*order]])

    def with_energy(self, energy: np.ndarray) -> "Groups":
        return Groups(self.crystal, energy, self.time_ps)

    def line_mm(self, geometry: Geometry, start: int = 0, end: int = 1) -> np.ndarray:
        """(3, group), from one hit to another."""
        return geometry.centres(self.crystal[end]) - geometry.centres(self.crystal[start])


def joined(parts: list[Groups]) -> Groups:
    return Groups(*(np.hstack([getattr(part, name) for part in parts]) for name in ("crystal", "energy", "time_ps")))


def length(line_mm: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->j", line_mm, line_mm))


def groups_of(size: int, close: np.ndarray, crystal: np.ndarray, energy: np.ndarray, time_ps: np.ndarray) -> Groups:
    """Of singles in time order. `close` tells of each whether the next is within the window."""
    is_first = ~close[:-size] & ~close[size:]
    for k in range(1, size):
        is_first &= close[k : k - size]
    rows = np.flatnonzero(is_first) + 1 + np.arange(size)[:, None]
    lag_ps = (time_ps[rows] - time_ps[rows[0]]).astype(np.float32)
    groups = Groups(crystal[rows].astype(np.int32), energy[rows], lag_ps)
    usable = ((groups.crystal >= 0) & (groups.energy > 0) & np.isfinite(groups.energy)).all(axis=0)
    return groups[usable]


def across_and_adjacent(doubles: Groups, geometry: Geometry) -> tuple[Groups, Groups]:
    """Those whose two hits lie on different sides of the bore, and those that lie side by side in two blocks."""
    apart_mm = length(doubles.line_mm(geometry))
    return doubles[apart_mm > FAR * geometry.envelope.inner_radius_mm], doubles[
        apart_mm < 1.5 * geometry.crystal_mm.depth
    ]


def late_ps(doubles: Groups, geometry: Geometry) -> np.ndarray:
    """By how much hit 1 came later than light from hit 0 would."""
    return doubles.time_ps[1] - doubles.time_ps[0] - length(doubles.line_mm(geometry)) / np.float32(LIGHT_MM_PER_PS)


def in_line(energy_kev: np.ndarray, line_kev: float, eta: float, sigmas: float = 2) -> np.ndarray:
    return np.abs(energy_kev - line_kev) < sigmas * eta * line_kev**0.5


def both_ways(doubles: Groups) -> Groups:
    return joined([doubles, doubles.hits(1, 0)])


def photopeak_pairs(doubles: Groups, eta: float) -> Groups:
    return doubles[in_line(doubles.energy, ELECTRON_KEV, eta).all(axis=0)]


def hard_betas(across: Groups, geometry: Geometry, eta: float) -> Groups:
    """Hit 0 has more than an annihilation photon can leave. Empty unless its partners are Lu-176's gammas."""
    doubles = both_ways(across[across.energy.max(axis=0) > ELECTRON_KEV + max(4 * eta * ELECTRON_KEV**0.5, 90)])
    betas = doubles[doubles.energy[0] > doubles.energy[1]]
    in_time = np.abs(late_ps(betas, geometry)) < _NEAR_FLIGHT_PS
    gammas, between, annihilations = np.histogram(betas.energy[1][in_time], _PARTNER_EDGES_KEV)[0]
    return betas if gammas > _FEWEST_BETAS + max(2.5 * between, annihilations / 2) else betas[:0]


class SharedPhotons(NamedTuple):
    """A pair of which one photon was absorbed whole, and the other in two blocks. Hit 0 is the whole one."""

    neighbours: Groups  # hit 1 has under 160 keV, and lies beside hit 2
    backscatters: Groups  # hit 1 sent the photon back across the bore, to hit 2
    scattered_kev: np.ndarray  # of the backscatters' photons, by Compton's angle

    def whole(self, eta: float) -> tuple[Groups, Groups]:
        """The neighbours and the backscatters whose energies are as they should be."""
        fits_angle = np.abs(self.backscatters.energy[2] - self.scattered_kev) < 3 * eta * self.scattered_kev**0.5
        neighbours, backscatters = (
            each[in_line(each.energy[1:].sum(axis=0), ELECTRON_KEV, eta, 2.5)]
            for each in (self.neighbours, self.backscatters[fits_angle])
        )
        return neighbours, backscatters


def shared_photons(triples: Groups, geometry: Geometry, eta: float) -> SharedPhotons:
    order = np.argsort(-triples.energy, axis=0)
    triples = Groups(*(np.take_along_axis(each, order, 0) for each in vars(triples).values()))
    whole, larger, smaller = triples.energy
    triples = triples[in_line(whole, ELECTRON_KEV, eta) & in_line(larger + smaller, ELECTRON_KEV, eta, 4)]
    arrival, flight = triples.line_mm(geometry, 0, 1), triples.line_mm(geometry, 1, 2)
    far_mm, flown_mm = FAR * geometry.envelope.inner_radius_mm, length(flight)
    cosine = np.einsum("ij,ij->j", arrival, flight) / np.maximum(length(arrival) * flown_mm, 1e-6)
    is_pair = length(arrival) > far_mm
    back = is_pair & (flown_mm > far_mm) & (cosine < -0.3)
    beside = is_pair & (flown_mm < geometry.crystal_mm.depth) & (triples.energy[2] < 160)
    return SharedPhotons(triples[beside].hits(0, 2, 1), triples[back], ELECTRON_KEV / (2 - cosine[back]))
