"""Photons on their way, what they leave behind, and the random numbers that are their own."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ...values.scanner import LIGHT_MM_PER_PS
from . import random
from .plane import Array

MOST_STEPS = 4096
NOT_CLEAN = np.float32(1e3)
_DRAWS = 8


class Draw(IntEnum):
    FLIGHT = 0
    FATE = 1
    ANGLES = 2
    HEADING = 3
    RADIATION = 4


class Photons(NamedTuple):
    decay: Array
    item: Array  # keys that decay's random numbers
    at: Array  # (3, n)
    direction: Array
    energy_kev: Array
    path_mm: Array
    share_per_kev: Array
    lineage: Array
    step: Array

    def take(self, index: Array) -> "Photons":
        return Photons(*(column.take(index, axis=-1) for column in self))

    def draw(self, key: np.void, which: Draw) -> Array:
        return random.draw(self.item, key, (self.lineage * MOST_STEPS + self.step) * _DRAWS + int(which))


@dataclass
class Sink:
    lost_kev: Array  # by decay
    deposits: list[tuple[Array, ...]] = field(default_factory=list)  # decay, crystal, energy, time and share
    radiated: list[Photons] = field(default_factory=list)

    def deposit(self, photons: Photons, crystal: Array, energy_kev: Array) -> None:
        time_ps, share = photons.path_mm / LIGHT_MM_PER_PS, energy_kev * photons.share_per_kev
        self.deposits.append((photons.decay, crystal, energy_kev, time_ps, share))

    def lose(self, decay: Array, energy_kev: Array) -> None:
        np.add.at(self.lost_kev, decay, energy_kev)
