"""From decays to the singles that a scanner records of them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import backends
from ..backends.world import GIVEN_PHOTON, Decay, Singles, World, key_of
from ..values.curves import recorded_kev, value_at
from ..values.events import TRUTH
from ..values.geometry.base import Geometry
from ..values.hits import Hits
from ..values.isotopes import Isotope
from ..values.scanner import Scanner, time_sigma_at
from ..values.streams import Streams
from .nuclei import Nuclei, Rays, prompt_rays
from .positrons import bremsstrahlung

_ROW_BITS = 22  # below a time, in one sort key
MOST_DECAYS = 1 << 18  # at a time, so that their singles can be numbered in those bits


class Decays(NamedTuple):
    """In time order, and within a second."""

    time_ps: np.ndarray  # int64
    place_mm: np.ndarray  # (3, n) float32
    kind: np.ndarray  # uint8, a `Decay` or NO_POSITRON
    streams: Streams  # each decay's own
    family: Streams  # one stream. In a family, 32 bits of a decay's own tell it from the others
    nuclei: Nuclei | None = None  # with an isotope; `time_ps` is then theirs, and `place_mm` the annihilation's


def recording_chances(crystals: Geometry) -> np.ndarray | None:
    """Efficiencies over 1 are relative ones, and are scaled so that the best is 1."""
    return None if crystals.efficiency is None else crystals.efficiency / max(crystals.efficiency.max(), 1)


class _Deposits(NamedTuple):
    """Unblurred singles, a row for each block that got energy."""

    decay: np.ndarray
    crystal: np.ndarray
    clean: np.ndarray
    energy_kev: np.ndarray
    flight_ps: np.ndarray  # since the decay
    emitter: np.ndarray  # uint64: the state of the stream of the decay, or of its further photon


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

    def _transport(self, kind: int, places: np.ndarray, streams: Streams, family: Streams) -> Singles:
        items, key = streams.words(), key_of(family)
        return backends.run(self.backend, lambda backend: backend.transport(self.world, kind, places, items, key))

    def _of_kind(self, decays: Decays, kind: Decay) -> _Deposits:
        rows = np.flatnonzero(decays.kind == int(kind))
        singles = self._transport(kind, decays.place_mm.take(rows, axis=1), decays.streams[rows], decays.family)
        decay = rows.take(singles.decay)
        flight_ps = singles.time_ps
        if decays.nuclei is not None:
            flight_ps = flight_ps + decays.nuclei.lifetime_ps.take(decay)
        emitter = decays.streams.state.take(decay)
        return _Deposits(decay, singles.crystal, singles.clean, singles.energy_kev, flight_ps, emitter)

    def _of_rays(self, rays: Rays, family: Streams) -> _Deposits:
        """They are no annihilation's photons, and so never clean."""
        singles = self._transport(GIVEN_PHOTON, rays.columns, rays.streams, family)
        decay, emitter = rays.decay[singles.decay], rays.streams.state[singles.decay]
        return _Deposits(decay, singles.crystal, 0 * singles.clean, singles.energy_kev, singles.time_ps, emitter)

    def _deposits(self, decays: Decays) -> _Deposits:
        parts = [self._of_kind(decays, kind) for kind in Decay]
        if self.world.layout["body_radius_mm"][0] > 0:
            has_positron = decays.kind >= int(Decay.TWO_PHOTONS)
            radiated = bremsstrahlung(decays.place_mm, has_positron, decays.streams, self.isotope)
            parts.append(self._of_rays(radiated, decays.family))
        if decays.nuclei is not None:
            parts.append(self._of_rays(prompt_rays(decays.nuclei, decays.streams), decays.family))
        return _Deposits(*map(np.concatenate, zip(*parts, strict=True)))

    def _are_recorded(self, crystal: np.ndarray, streams: Streams) -> np.ndarray:
        """Return whether each single survives its crystal's efficiency and its block's dead time."""
        crystals = self.scanner.geometry
        efficiency = recording_chances(crystals)
        if efficiency is None and self.live is None:
            return np.array(True)
        chance = 1 if efficiency is None else efficiency.take(crystal)
        if self.live is not None:
            chance = chance * np.append(self.live, 1).take(crystals.blocks(crystal), mode="clip")
        return streams.uniform("recorded") < chance

    def singles(self, decays: Decays, first_number: int | None = 0, fewest: int = 1) -> Hits:
        """Return the singles: blurred, above the threshold, and in time order.

        With no `first_number`, the truth is left out. So are the decays that reach under `fewest` blocks.
        """
        scanner, crystals, deposits = self.scanner, self.scanner.geometry, self._deposits(decays)
        if fewest > 1:
            wanted = np.flatnonzero((np.bincount(deposits.decay) >= fewest).take(deposits.decay))
            deposits = _Deposits(*(column.take(wanted) for column in deposits))
        decay, crystal, clean, energy, flight, emitter = deposits
        streams = Streams(emitter).split(crystal)
        energy_noise, time_noise = streams.normals("blur", 2)
        flight += time_sigma_at(scanner, energy) * time_noise
        energy += scanner.energy_eta * np.sqrt(energy) * energy_noise
        seen = (energy > self.threshold_kev) & self._are_recorded(crystal, streams)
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
