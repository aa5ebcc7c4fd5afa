"""How the body and the crystals' stopping power thin out the decays that the ring would see.

This gives the sensitivity's shape, free of noise. Its scale comes from the transport; see model.py.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from ..physics import materials
from ..physics.decay import three_photons
from ..physics.detector import flight_to_radius
from ..values.grid import Grid
from ..values.progress import checkpoint
from ..values.scanner import Scanner
from ..values.threads import slices
from .options import ImageOptions, in_steps

_AROUND, _RISES = 24, 10  # directions, on an even grid of angle and of cosine to the axis
_DECAYS, _TURNS = 384, 6  # each sample decay is used turned about the axis, so that no side is favoured
_EVEN_PER_CM = 0.01
_MISSED = 6.0  # minus the log of the weight of a photon that misses the ring; not infinite, so that none sums to zero


def _directions(steepest: float) -> np.ndarray:
    """(3, n), with the rise varying slowest."""
    rise, angle = np.meshgrid(
        ((np.arange(_RISES) + 0.5) * 2 / _RISES - 1) * steepest,
        (np.arange(_AROUND) + 0.5) * 2 * np.pi / _AROUND,
        indexing="ij",
    )
    flat = np.sqrt(1 - rise**2)
    return np.array([flat * np.cos(angle), flat * np.sin(angle), rise]).reshape(3, -1)


def _sample_decays(photons: int, steepest: float, threshold_kev: float) -> tuple[np.ndarray, np.ndarray]:
    """(photon, decay): the number of each photon's direction, and its energy."""
    if photons == 2:
        rise, around = np.divmod(np.arange(_RISES * _AROUND // 2), _AROUND)
        opposite = (_RISES - 1 - rise) * _AROUND + (around + _AROUND // 2) % _AROUND
        return np.array([rise * _AROUND + around, opposite]), np.full((2, len(rise)), 511)
    direction, energy = three_photons(np.random.default_rng(0), 100_000)
    seen = np.argsort(~((np.abs(direction[2]) < steepest) & (energy > threshold_kev)).all(axis=0), kind="stable")[
        :_DECAYS
    ]
    (x, y, z), energy = direction[..., seen], np.rint(energy[:, seen]).astype(int)
    rise = np.clip((z / steepest + 1) * _RISES / 2, 0, _RISES - 1).astype(int)
    around = np.floor(np.arctan2(y, x) / (2 * np.pi) * _AROUND).astype(int)
    turned = [
        (_RISES - 1 - rise if turn % 2 else rise) * _AROUND + (around + turn * _AROUND // _TURNS) % _AROUND
        for turn in range(_TURNS)
    ]
    return np.concatenate(turned, axis=1), np.tile(energy, _TURNS)


def line_integrals(mu_per_voxel: np.ndarray, direction: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """From each voxel's centre outward. The rays go from plane to plane, each time to the nearest voxel."""
    step = direction[::-1] / np.abs(direction).max()
    main = int(np.abs(step).argmax())
    order = slice(None, None, -1 if step[main] > 0 else 1)  # from the far side back
    half = np.moveaxis(mu_per_voxel, main, 0)[order] * np.float32(np.linalg.norm(step) / 2)
    offsets = np.floor(np.outer(np.arange(len(half) + 1), np.delete(step, main)) + phase).astype(int)
    total, ahead = np.empty_like(half), np.zeros(np.add(half.shape[1:], 2), np.float32)
    for plane, mu, (a, b) in zip(total, half, np.diff(offsets, axis=0) + 1, strict=True):
        np.add(ahead[a : a + len(mu), b : b + mu.shape[1]], mu, out=plane)
        np.add(plane, mu, out=ahead[1:-1, 1:-1])
    return np.moveaxis(total[order], 0, main)


def _misses(scanner: Scanner, grid: Grid, directions: np.ndarray, steepest: float, voxels: np.ndarray) -> np.ndarray:
    """(direction, voxel): from 0 for a ray well within the ring's length to _MISSED for one well beyond."""
    z, y, x = np.unravel_index(voxels, grid.shape[::-1])
    from_centre = grid.first_mm - scanner.geometry.envelope.centre_mm
    origin = (np.array([x, y, z]) * grid.voxel_mm + from_centre[:, None]).astype(np.float32)
    origin[:2] *= np.minimum(1, 0.98 * scanner.radius_mm / (np.hypot(origin[0], origin[1]) + 1e-6))
    rays = directions[..., None].astype(np.float32)
    flight = flight_to_radius(origin, rays, scanner.radius_mm)
    cell = flight * (2 * steepest / _RISES) / (1 - rays[2] ** 2)  # the stretch of z that one direction stands for
    seen = (scanner.length_mm / 2 - np.abs(origin[2] + flight * rays[2])) / cell + 0.5
    return -np.log(np.clip(seen, np.float32(np.exp(-_MISSED)), 1))


def _stopped(scanner: Scanner, energy_kev: np.ndarray, rise: np.ndarray) -> np.ndarray:
    compton, _, photo = materials.crystal_per_mm(scanner)[:, energy_kev]
    return -np.expm1(-(compton + photo) * scanner.crystal_depth_mm / np.sqrt(1 - rise**2))


def _over_photons(number: np.ndarray, weight: np.ndarray) -> Any:
    """(decay, direction): the sparse matrix that gives minus the weighted sum over each decay's photons."""
    decay = np.broadcast_to(np.arange(number.shape[1]), number.shape)
    shape = number.shape[1], _RISES * _AROUND
    return scipy.sparse.csr_array((-weight.ravel(), (decay.ravel(), number.ravel())), shape, "f4")


def _on_every_other(shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """An index of every other voxel along each axis, with the last."""
    return np.ix_(*(np.union1d(np.arange(0, size, 2), size - 1) for size in shape))


def _filled_in(volume: np.ndarray) -> np.ndarray:
    """From every other voxel: those between them get their neighbours' geometric mean."""
    for axis in range(3):
        along = np.moveaxis(volume, axis, 0)
        along[1:-1:2] = np.sqrt(along[:-2:2] * along[2::2])
    return volume


class _Decays:
    """The sample decays into so many photons."""

    def __init__(self, scanner: Scanner, photons: int, steepest: float, threshold_kev: float) -> None:
        number, energy = _sample_decays(photons, steepest, threshold_kev)
        self._stopped = _stopped(scanner, energy, _directions(steepest)[2][number]).prod(axis=0).astype(np.float32)
        relative_mu = materials.relative_to_511().sum(axis=0)[energy]
        self._by_mu, self._by_count = (_over_photons(number, each) for each in (relative_mu, np.ones_like(relative_mu)))

    def surviving(self, misses: np.ndarray, integrals: np.ndarray) -> np.ndarray:
        """For each voxel. Both are (direction, voxel)."""
        seen = np.exp(self._by_count @ misses)
        passed = seen * np.exp(self._by_mu @ integrals)
        return np.einsum("i,ij->j", self._stopped, passed) / seen.sum(axis=0)


def survivals(
    scanner: Scanner,
    mu_per_cm: np.ndarray,
    grid: Grid,
    photons: Sequence[int],
    threshold_kev: float,
    options: ImageOptions,
) -> list[np.ndarray]:
    """(z, y, x) for each kind: of the decays that head for the ring, the share whose photons get out and stop."""
    steepest = float(np.sin(np.arctan(0.75 * scanner.length_mm / scanner.radius_mm)))
    directions, kinds = _directions(steepest), [_Decays(scanner, each, steepest, threshold_kev) for each in photons]

    integrals, rng = np.zeros((directions.shape[1], grid.voxels), np.float32), np.random.default_rng(0)
    for row, direction in zip(integrals, directions.T, strict=True) if mu_per_cm.any() else ():
        checkpoint()
        row[:] = line_integrals(mu_per_cm * np.float32(grid.voxel_mm / 10), direction, rng.random(2)).ravel()

    def of_voxels(voxels: np.ndarray) -> np.ndarray:
        misses, theirs = _misses(scanner, grid, directions, steepest, voxels), integrals.take(voxels, axis=1)
        return np.array([decays.surviving(misses, theirs) for decays in kinds])

    # The shares have kinks only where mu changes, so every other voxel will do elsewhere.
    shares = np.ones((len(kinds), *mu_per_cm.shape), np.float32)
    is_worked_out = scipy.ndimage.morphological_gradient(mu_per_cm, 3) > _EVEN_PER_CM
    is_worked_out[_on_every_other(mu_per_cm.shape)] = True
    voxels = np.flatnonzero(is_worked_out)
    parts = [voxels[part] for part in slices(len(voxels), 256)]
    worked_out = np.hstack(list(in_steps(of_voxels, parts, len(parts), options, "attenuation")))
    shares[:, is_worked_out] = np.maximum(worked_out, 1e-12)
    return [np.where(is_worked_out, each, _filled_in(each.copy())) for each in shares]
