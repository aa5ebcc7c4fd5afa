"""Photons from positronium. Arrays here are component first: (xyz, photon, decay)."""

import numpy as np

from ..values.scanner import ELECTRON_KEV


def isotropic(rng: np.random.Generator, n: int) -> np.ndarray:
    """Unit vectors, (3, n)."""
    vector = rng.standard_normal((3, n))
    return vector / np.sqrt((vector * vector).sum(axis=0))


def perpendicular(rng: np.random.Generator, axis: np.ndarray) -> np.ndarray:
    """Unit vectors at right angles to `axis`, uniform around it."""
    vector = rng.standard_normal(axis.shape)
    vector -= (vector * axis).sum(axis=0) * axis
    return vector / np.sqrt((vector * vector).sum(axis=0))


def ore_powell_energies(rng: np.random.Generator, n: int) -> np.ndarray:
    """Energies over m c^2, (3, n): uniform phase space, weighted by the QED matrix element."""
    found, count = [], 0
    while count < n:
        a, b, level = rng.random((3, int(1.25 * (n - count)) + 16))
        low, high = np.minimum(a, b), np.maximum(a, b)
        x1, x2, x3 = 1 - low, 1 - (high - low), high
        weight = (x1 * (1 - x1)) ** 2 + (x2 * (1 - x2)) ** 2 + (x3 * (1 - x3)) ** 2
        keep = np.flatnonzero(2 * level * (x1 * x2 * x3) ** 2 < weight)  # the element is at most 2
        found.append(np.stack([x1[keep], x2[keep], x3[keep]]))
        count += len(keep)
    return np.concatenate(found, axis=1)[:, :n]


def three_photons(rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Directions (3, 3, n) and energies in keV (3, n) of decays at rest, in isotropic planes."""
    x = ore_powell_energies(rng, n)
    first = isotropic(rng, n)
    across = perpendicular(rng, first)
    cosine = np.clip(1 - 2 * (1 - x[2]) / (x[0] * x[1]), -1, 1)
    second = cosine * first + np.sqrt(1 - cosine * cosine) * across
    third = -(x[0] * first + x[1] * second) / x[2]
    return np.stack([first, second, third], axis=1), ELECTRON_KEV * x


def compton_scatter(
    rng: np.random.Generator, direction: np.ndarray, energy_kev: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """New directions (3, n) and energies after one Klein-Nishina scatter."""
    cosine, ratio = np.empty((2, len(energy_kev)))
    todo = np.arange(len(energy_kev))
    while len(todo):  # each round accepts over a quarter
        cosine[todo] = c = rng.uniform(-1, 1, len(todo))
        ratio[todo] = r = 1 / (1 + energy_kev[todo] / ELECTRON_KEV * (1 - c))
        todo = todo[2 * rng.random(len(todo)) > r * r * (r + 1 / r - 1 + c * c)]
    return cosine * direction + np.sqrt(1 - cosine * cosine) * perpendicular(rng, direction), energy_kev * ratio
