"""Where the decays happen. Sources that overlap add up."""

import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..physics.decay import isotropic
from ..values.errors import InputError, InputWarning
from ..values.findings import warnings_in

XYZ = tuple[float, float, float]


class Source(Protocol):
    @property
    def activity(self) -> float:
        """Its weight among other sources. One millilitre at concentration 1 has activity 1."""

    def extent(self) -> XYZ:
        """Greatest distance from the axis, least z and greatest z."""

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Decay points, (3, n)."""

    def concentration_at(self, x: np.ndarray, y: np.ndarray, z: float) -> np.ndarray:
        """In one plane, whose x and y broadcast."""


def _check(source: object, centre: Sequence[float], **sizes: float) -> None:
    kind = type(source).__name__.lower()
    if len(centre) != 3 or not all(map(math.isfinite, centre)):
        raise InputError(f"{kind}: its place must be three finite numbers, not {centre}", "source")
    for name, size in sizes.items():
        if not 0 < size < 1e12:
            raise InputError(f"{kind}: {name} must be positive and finite, not {size}", "source")


def _extent(centre: XYZ, radius: float, half_length: float) -> XYZ:
    return math.hypot(centre[0], centre[1]) + radius, centre[2] - half_length, centre[2] + half_length


def _in_cylinder(rng: np.random.Generator, n: int, radius: np.ndarray | float, length: float) -> np.ndarray:
    area, turn, along = rng.random((3, n))
    r = radius * np.sqrt(area)
    return np.stack([r * np.cos(2 * np.pi * turn), r * np.sin(2 * np.pi * turn), (along - 0.5) * length])


@dataclass(frozen=True)
class Point:
    x_mm: float = 0
    y_mm: float = 0
    z_mm: float = 0
    activity: float = 1

    def __post_init__(self) -> None:
        _check(self, (self.x_mm, self.y_mm, self.z_mm), activity=self.activity)

    def extent(self) -> XYZ:
        return _extent((self.x_mm, self.y_mm, self.z_mm), 0, 0)

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return np.repeat(np.array([[self.x_mm], [self.y_mm], [self.z_mm]], float), n, axis=1)

    def concentration_at(self, x: np.ndarray, y: np.ndarray, z: float) -> np.ndarray:
        return 0 * (x + y)  # it fills no volume


@dataclass(frozen=True)
class Cylinder:
    """Uniform, and parallel to the scanner's axis."""

    radius_mm: float
    length_mm: float
    centre_mm: XYZ = (0, 0, 0)
    concentration: float = 1

    def __post_init__(self) -> None:
        _check(self, self.centre_mm, radius=self.radius_mm, length=self.length_mm, concentration=self.concentration)

    @property
    def activity(self) -> float:
        return self.concentration * math.pi * self.radius_mm**2 * self.length_mm / 1000

    def extent(self) -> XYZ:
        return _extent(self.centre_mm, self.radius_mm, self.length_mm / 2)

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return _in_cylinder(rng, n, self.radius_mm, self.length_mm) + np.array(self.centre_mm)[:, None]

    def concentration_at(self, x: np.ndarray, y: np.ndarray, z: float) -> np.ndarray:
        inside = (x - self.centre_mm[0]) ** 2 + (y - self.centre_mm[1]) ** 2 < self.radius_mm**2
        return inside * (self.concentration * (abs(z - self.centre_mm[2]) < self.length_mm / 2))


@dataclass(frozen=True)
class Sphere:
    radius_mm: float
    centre_mm: XYZ = (0, 0, 0)
    concentration: float = 1

    def __post_init__(self) -> None:
        _check(self, self.centre_mm, radius=self.radius_mm, concentration=self.concentration)

    @property
    def activity(self) -> float:
        return self.concentration * 4 / 3 * math.pi * self.radius_mm**3 / 1000

    def extent(self) -> XYZ:
        return _extent(self.centre_mm, self.radius_mm, self.radius_mm)

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return self.radius_mm * np.cbrt(rng.random(n)) * isotropic(rng, n) + np.array(self.centre_mm)[:, None]

    def concentration_at(self, x: np.ndarray, y: np.ndarray, z: float) -> np.ndarray:
        across = (x - self.centre_mm[0]) ** 2 + (y - self.centre_mm[1]) ** 2
        return self.concentration * (across < self.radius_mm**2 - (z - self.centre_mm[2]) ** 2)


@dataclass(frozen=True)
class HotRods:
    """Six sectors of rods in a cold background, each rod two diameters from the next."""

    diameters_mm: tuple[float, ...] = (3, 4, 5, 6, 8, 10)
    radius_mm: float = 60
    length_mm: float = 40

    def __post_init__(self) -> None:
        _check(
            self, (0, 0, 0), radius=self.radius_mm, length=self.length_mm, diameter=min(self.diameters_mm, default=0)
        )
        if len(self.diameters_mm) > 6 or not len(self.rods()):
            raise InputError("hot rods: give up to six diameters that fit within the radius", "source")

    def rods(self) -> np.ndarray:
        """A row for each rod: x, y and diameter."""
        rods = []
        for sector, size in enumerate(self.diameters_mm):
            turn = np.exp(1j * np.pi / 3 * sector)
            for row in range(int(self.radius_mm / size)):
                places = 6 + size * (1 + row * math.sqrt(3) + 1j * np.arange(-row, row + 1, 2))
                if abs(places[0]) + size / 2 <= self.radius_mm:
                    rods += [(place.real, place.imag, size) for place in places * turn]
        return np.array(rods)

    @property
    def activity(self) -> float:
        return float((self.rods()[:, 2] ** 2).sum() * math.pi / 4 * self.length_mm / 1000)

    def extent(self) -> XYZ:
        return _extent((0, 0, 0), self.radius_mm, self.length_mm / 2)

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        rods = self.rods()
        x, y, size = rng.choice(rods, n, p=rods[:, 2] ** 2 / (rods[:, 2] ** 2).sum()).T
        return _in_cylinder(rng, n, size / 2, self.length_mm) + np.stack([x, y, np.zeros(n)])

    def concentration_at(self, x: np.ndarray, y: np.ndarray, z: float) -> np.ndarray:
        rods = self.rods()[: None if abs(z) < self.length_mm / 2 else 0]
        return sum(((x - a) ** 2 + (y - b) ** 2 < size**2 / 4 for a, b, size in rods), 0 * (x + y))


class ActivityMap:
    """A volume of concentrations, in any format of docs/maps.md. Its header gives scanner coordinates."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        from ..formats.volumes import read_volume  # late import: a public class that takes a path

        self._map = read_volume(path, "an activity map", "source")
        for text in warnings_in(self._map.findings_as("the activity map")):
            warnings.warn(text, InputWarning, stacklevel=2)
        volume, self._affine = self._map.data, self._map.affine
        if not (np.isfinite(volume).all() and volume.min() >= 0 and volume.max() > 0):
            raise InputError(f"{path}: activities must be finite, not negative, and not all zero", "source")
        self._shape, self._active = volume.shape[:3], np.flatnonzero(volume)
        self._cumulative = np.cumsum(volume.ravel()[self._active], dtype=float)
        self.activity = float(self._cumulative[-1] * abs(np.linalg.det(self._affine[:, :3])) / 1000)

    def _places(self, voxels: np.ndarray, offset: np.ndarray | float) -> np.ndarray:
        return self._affine[:, :3] @ (np.array(np.unravel_index(voxels, self._shape)) + offset) + self._affine[:, 3:]

    def extent(self) -> XYZ:
        x, y, z = self._places(self._active, 0)
        half = np.abs(self._affine[:, :3]).sum(axis=1) / 2
        return np.hypot(x, y).max() + math.hypot(*half[:2]), z.min() - half[2], z.max() + half[2]

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        chosen = np.searchsorted(self._cumulative, rng.random(n) * self._cumulative[-1])
        return self._places(self._active[chosen], rng.random((3, n)) - 0.5)

    def concentration_at(self, x: np.ndarray, y: np.ndarray, z: float) -> np.ndarray:
        return self._map.at(x, y, np.array(z))


def sample_each(sources: Sequence[Source], rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Decay points, and the number of each one's source."""
    if len(sources) == 1:
        return sources[0].sample(rng, n), np.zeros(n, int)
    weights = np.array([source.activity for source in sources], float)
    chosen, points = rng.choice(len(sources), n, p=weights / weights.sum()), np.empty((3, n))
    for k, source in enumerate(sources):
        points[:, chosen == k] = source.sample(rng, int((chosen == k).sum()))
    return points, chosen


def sample_all(sources: Sequence[Source], rng: np.random.Generator, n: int) -> np.ndarray:
    return sample_each(sources, rng, n)[0]
