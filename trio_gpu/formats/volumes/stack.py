"""Every format gives its volume a plane at a time, so that a large one is never whole in memory."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ...values.findings import Finding
from ...values.progress import checkpoint
from ...values.volume import LPS_TO_RAS, Frame, Volume
from ..containers.limits import Limits
from .files import Unreadable

MOST_VOXELS = 2**25  # a CT of 512 x 512 x 1000 is then held in voxels of twice its own


@dataclass(frozen=True, eq=False)
class Stack:
    """`planes` are (i, j), for each k in turn. The other fields are a `Volume`'s."""

    shape: tuple[int, ...]
    affine: np.ndarray
    planes: Iterable[np.ndarray]
    stored_bytes: int  # of a voxel
    frame: Frame = field(default_factory=lambda: Frame(LPS_TO_RAS))
    kvp: float | None = None
    findings: tuple[Finding, ...] = ()


def three_sizes(sizes: Iterable[int]) -> tuple[int, ...]:
    shape = tuple(map(int, sizes))
    if len(shape) < 3 or min(shape) < 1 or math.prod(shape) != math.prod(shape[:3]):
        raise Unreadable(f"a map has three dimensions, not the shape {shape}")
    return shape[:3]


def _binning(stack: Stack, most_voxels: float) -> np.ndarray:
    """How many voxels become one along each axis. The finest axis gives way first."""
    shape, spacing_mm, factor = np.array(stack.shape), np.linalg.norm(stack.affine[:, :3], axis=0), np.ones(3, int)
    while np.ceil(shape / factor).prod() > most_voxels:
        factor[np.where(factor < shape, factor * spacing_mm, np.inf).argmin()] += 1
    return factor


def _averaged(plane: np.ndarray, factor: np.ndarray) -> np.ndarray:
    for axis, step in enumerate(factor[:2]):
        if step > 1:
            starts = np.arange(0, plane.shape[axis], step)
            sizes = np.diff(starts, append=plane.shape[axis]).astype(np.float32)
            plane = np.add.reduceat(plane, starts, axis) / np.expand_dims(sizes, 1 - axis)
    return plane


def gathered(stack: Stack, where: str, are_labels: bool, most_voxels: float, limits: Limits) -> Volume:
    """Beyond `most_voxels`, neighbours are averaged. Of labels, the first is taken."""
    if math.prod(stack.shape) > 2**36:
        raise Unreadable(f"its header gives the impossible shape {stack.shape}")
    limits.check(stack.stored_bytes * math.prod(stack.shape))
    factor = _binning(stack, most_voxels)
    shape = tuple(np.ceil(stack.shape / factor).astype(int).tolist())
    limits.check(4 * max(math.prod(shape), 2 * math.prod(stack.shape[:2])))

    data, deep = np.zeros(shape[::-1], np.float32), int(factor[2])
    for k, plane in enumerate(stack.planes):
        checkpoint()
        if not are_labels:
            data[k // deep] += _averaged(np.asarray(plane, np.float32), factor).T
        elif k % deep == 0:
            data[k // deep] = plane[:: factor[0], :: factor[1]].T
    if not are_labels:
        data /= np.bincount(np.arange(stack.shape[2]) // deep).astype(np.float32)[:, None, None]

    first_index = np.zeros(3) if are_labels else (factor - 1) / 2
    affine = np.column_stack([stack.affine[:, :3] * factor, stack.affine @ [*first_index, 1]])
    volume = Volume(np.ascontiguousarray(data.T), affine, where, stack.frame, stack.kvp, stack.findings)
    if (factor > 1).any():
        return volume.noted(f"is held in voxels of {' × '.join(f'{mm:.3g}' for mm in volume.spacing_mm)} mm")
    return volume
