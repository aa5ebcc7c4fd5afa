"""What the transport is told and what it gives, as laid out in kernels/world.h and kernels/readout.h."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..physics import materials
from ..physics.body import WATER_PER_CM, Body
from ..values.errors import InputError
from ..values.scanner import Scanner

MOST_CRYSTALS = 12
_RING = "radius_mm outer_radius_mm half_length_mm crystals_per_ring rings block_around block_along"
_BODY = "body_x_mm body_y_mm body_radius_mm body_low_mm body_high_mm body_per_mm soft_per_mm bone_per_mm"
WORLD = np.dtype(
    [(name, np.float32) for name in f"{_RING} {_BODY}".split()]
    + [("to_voxel", np.float32, 12), ("map_x", np.int32), ("map_y", np.int32), ("map_z", np.int32)],
    align=True,
)
KEY = np.dtype([("first", np.uint32), ("second", np.uint32)])


class Decay(IntEnum):
    """The values of the `true_photons` column."""

    LUTETIUM = 0
    TWO_PHOTONS = 2
    THREE_PHOTONS = 3


@dataclass(frozen=True, eq=False)
class World:
    layout: np.ndarray  # the struct, as an array of one
    tables: np.ndarray
    mu_map: np.ndarray  # flat, in 1/mm; one zero where there is none


class Singles(NamedTuple):
    """Unblurred, a row for each block that got energy, in the order of their decays."""

    decay: np.ndarray
    crystal: np.ndarray  # ring * crystals_per_ring + place around the ring
    clean: np.ndarray
    energy_kev: np.ndarray
    time_ps: np.ndarray  # since the decay
    lost_kev: np.ndarray  # for each decay: what stayed in the body or left the scanner


def world_of(scanner: Scanner, body: Body, tables: np.ndarray | None = None) -> World:
    """`tables` takes the place of the real cross sections."""
    mu_map = body.mu_map
    if max(scanner.rings * scanner.crystals_per_ring, mu_map.data.size if mu_map else 0) >= 2**31:
        raise InputError("photons cannot be followed through over 2^31 crystals or voxels", "scanner")
    ring = (scanner.radius_mm, scanner.radius_mm + scanner.crystal_depth_mm, scanner.length_mm / 2)
    crystals = (scanner.crystals_per_ring, scanner.rings, scanner.block_around, scanner.block_along)
    cylinder = (*body.centre_mm, body.radius_mm, body.low_mm, body.high_mm)
    tissue = (WATER_PER_CM / 10, materials.SOFT_PER_CM / 10, materials.BONE_PER_CM / 10)
    lattice = (mu_map.to_index.ravel(), *mu_map.data.shape) if mu_map else (np.zeros(12), 0, 0, 0)
    return World(
        np.array([(*ring, *crystals, *cylinder, *tissue, *lattice)], WORLD),
        materials.transport_tables(scanner, body.most_per_cm) if tables is None else tables,
        mu_map.data.ravel() / np.float32(10) if mu_map else np.zeros(1, np.float32),
    )


def new_key(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(0, 2**32, 2, np.uint32).view(KEY)


def singles_from(numbers: np.ndarray, values: np.ndarray, lost_kev: np.ndarray) -> Singles:
    """From the kernel's two arrays, cut to the rows that it filled."""
    return Singles(numbers[0], numbers[1], numbers[2], values[0], values[1], lost_kev)
