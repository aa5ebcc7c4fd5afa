"""From decays to the singles that a scanner records of them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import backends
from ..backends.world import GIVEN_PHOTON, Decay, Singles, World, new_key
from ..values.curves import recorded_kev, value_at
from ..values.events import TRUTH
from ..values.geometry.base import Geometry
from ..values.hits import Hits
from ..values.isotopes import Isotope
from ..values.scanner import Scanner, time_sigma_at
from .nuclei import Nuclei, prompt_rays
from .positrons import bremsstrahlung

_ROW_BITS = 22  # below a time, in one sort key
MOST_DECAYS = 1 << 18  # at a time, so that their singles can be numbered in those bits


class Decays(NamedTuple):
    """In time order, and within a second."""

    time_ps: np.ndarray  # int64
    place_mm: np.ndarray  # (3, n) float32
    kind: np.ndarray  # uint8, a `Decay` or NO_POSITRON
    nuclei: Nuclei | None = None  # with an isotope; `time_ps` is then theirs, and `place_mm` the annihilation's


def recording_chances(crystals: Geometry) -> np.ndarray | None:
    """Efficiencies over 1 are relative ones, and are scaled so that the best is 1."""
    return None if crystals.efficiency is None else crystals.efficiency / max(crystals.efficiency.max(), 1)


def are_recorded(crystals: Geometry, crystal: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    chances = recording_chances(crystals)
    return np.array(True) if chances is None else rng.random(crystal.shape, np.float32) < chances.take(crystal)


def _as_recorded(scanner: Scanner, crystal: np.ndarray, energy: np.ndarray, time_ps: np.ndarray) -> list[np.ndarray]:
    crystals = scanner.geometry
    if scanner.time_walk_ps:
        time_ps = time_ps + value_at(scanner.time_walk_ps, energy)
    if scanner.energy_curve_kev:
        energy = recorded_kev(scanner.energy_curve_kev, energy)
    if crystals.gain is not None:
        energy = energy * crystals.gain.take(crystal)
    if crystals.offset_ps is not None:
        time_ps = time_ps + crystals.offset_ps.take(crystal)
    return [energy, time_ps]


@dataclass(frozen=True, eq=False)
class Detection:
    """Its singles have the crystals' gains and offsets in them, unless they are to be `calibrated`."""

    scanner: Scanner
    world: World
    threshold_kev: float
    backend: str = "auto"
    calibrated: bool = False
    live: np.ndarray | None = None  # the share of the time for which each block records; any further block always does
    isotope: Isotope | None = None

    def _transport(self, kind: int, places: np.ndarray, key: np.ndarray) -> Singles:
        return backends.run(self.backend, lambda backend: backend.transport(self.world, kind, places, key))

    def _of_rays(self, owner: np.ndarray, rays: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Of photons that are no annihilation's, and so never clean."""
        ray, crystal, clean, energy, time = self._transport(GIVEN_PHOTON, rays, new_key(rng))[:5]
        return owner[ray], crystal, 0 * clean, energy, time

    def _deposits(self, decays: Decays, rng: np.random.Generator) -> list[np.ndarray]:
        """The first five columns of `Singles`, for every kind of decay."""
        parts: list[tuple[np.ndarray, ...]] = []
        for kind in Decay:
            mine, key = np.flatnonzero(decays.kind == int(kind)), new_key(rng)
            singles = self._transport(kind, decays.place_mm.take(mine, axis=1), key)
            decay = mine.take(singles.decay)
            time = singles.time_ps if decays.nuclei is None else singles.time_ps + decays.nuclei.lifetime_ps.take(decay)
            parts.append((decay, *singles[1:4], time))
        if self.world.layout["body_radius_mm"][0] > 0:
            positrons = np.flatnonzero(decays.kind >= int(Decay.TWO_PHOTONS))
            radiating, rays = bremsstrahlung(decays.place_mm.take(positrons, axis=1), rng, self.isotope)
            parts.append(self._of_rays(positrons[radiating], rays, rng))
        if decays.nuclei is not None:
            parts.append(self._of_rays(*prompt_rays(decays.nuclei, rng), rng))
        return [np.concatenate(column) for column in zip(*parts, strict=True)]

    def singles(self, decays: Decays, rng: np.random.Generator, first_number: int | None = 0, fewest: int = 1) -> Hits:
        """Blurred, above the threshold, and in time order. With no `first_number`, the truth is left out.

        Decays that reach under `fewest` blocks are left out.
        """
        scanner, crystals, deposits = self.scanner, self.scanner.geometry, self._deposits(decays, rng)
        if fewest > 1:
            wanted = np.flatnonzero((np.bincount(deposits[0]) >= fewest).take(deposits[0]))
            deposits = [column.take(wanted) for column in deposits]
        decay, crystal, clean, energy, flight = deposits
        noise = rng.standard_normal((2, len(decay)), np.float32)
        flight += time_sigma_at(scanner, energy) * noise[1]
        energy += scanner.energy_eta * np.sqrt(energy) * noise[0]
        seen = (energy > self.threshold_kev) & are_recorded(crystals, crystal, rng)
        if self.live is not None:
            live = np.append(self.live, 1).take(crystals.blocks(crystal), mode="clip")
            seen &= rng.random(len(seen), np.float32) < live
        if not self.calibrated:
            energy, flight = _as_recorded(scanner, crystal, energy, flight)
        time = decays.time_ps.take(decay) + np.rint(flight).astype(np.int64)

        start = decays.time_ps[0] if len(decay) else 0
        keys = (time - start << _ROW_BITS | np.arange(len(time)))[seen]
        keys.sort()  # several times faster than an argsort
        order = keys & (1 << _ROW_BITS) - 1
        labels = {"crystal": crystal.take(order)}
        x, y, z = crystals.centres(labels["crystal"])
        if first_number is not None:
            decay = decay.take(order)
            labels |= {
                "true_decay": first_number + decay,
                **dict(zip(TRUTH, decays.place_mm.take(decay, axis=1), strict=True)),
            }
            labels |= {"true_photons": decays.kind.take(decay), "true_clean": clean.take(order) != 0}
        return Hits(x, y, z, (keys >> _ROW_BITS) + start, energy.take(order), labels)
