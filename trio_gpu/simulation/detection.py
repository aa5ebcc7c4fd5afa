"""From decays to the singles that a scanner records of them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import backends
from ..backends.world import Decay, Singles, World, new_key
from ..values.events import TRUTH
from ..values.hits import Hits
from ..values.scanner import Scanner

_ROW_BITS = 22  # below a time, in one sort key
MOST_DECAYS = 1 << 18  # at a time, so that their singles can be numbered in those bits


class Decays(NamedTuple):
    """In time order, and within a second."""

    time_ps: np.ndarray  # int64
    place_mm: np.ndarray  # (3, n) float32
    kind: np.ndarray  # uint8, a `Decay`


@dataclass(frozen=True, eq=False)
class Detection:
    scanner: Scanner
    world: World
    threshold_kev: float
    backend: str = "auto"

    def _transport(self, kind: Decay, places: np.ndarray, key: np.ndarray) -> Singles:
        return backends.run(self.backend, lambda backend: backend.transport(self.world, kind, places, key))

    def _deposits(self, decays: Decays, rng: np.random.Generator) -> list[np.ndarray]:
        """The first five columns of `Singles`, for every kind of decay."""
        parts = []
        for kind in Decay:
            mine, key = np.flatnonzero(decays.kind == int(kind)), new_key(rng)
            singles = self._transport(kind, decays.place_mm.take(mine, axis=1), key)
            parts.append((mine.take(singles.decay), *singles[1:5]))
        return [np.concatenate(column) for column in zip(*parts, strict=True)]

    def singles(self, decays: Decays, rng: np.random.Generator, first_number: int | None = 0) -> Hits:
        """Blurred, above the threshold, and in time order. With no `first_number`, the truth is left out."""
        scanner = self.scanner
        decay, crystal, clean, energy, flight = self._deposits(decays, rng)
        noise = rng.standard_normal((2, len(decay)), np.float32)
        energy += scanner.energy_eta * np.sqrt(energy) * noise[0]
        time = decays.time_ps.take(decay) + np.rint(flight + scanner.time_sigma_ps * noise[1]).astype(np.int64)

        start = decays.time_ps[0] if len(decay) else 0
        keys = (time - start << _ROW_BITS | np.arange(len(time)))[energy > self.threshold_kev]
        keys.sort()  # several times faster than an argsort
        order = keys & (1 << _ROW_BITS) - 1
        x, y, z = scanner.geometry.centres(crystal.take(order))
        labels = {}
        if first_number is not None:
            decay = decay.take(order)
            labels = {
                "true_decay": first_number + decay,
                **dict(zip(TRUTH, decays.place_mm.take(decay, axis=1), strict=True)),
            }
            labels |= {"true_photons": decays.kind.take(decay), "true_clean": clean.take(order) != 0}
        return Hits(x, y, z, (keys >> _ROW_BITS) + start, energy.take(order), labels)
