"""What the transport is told and what it gives, as laid out in kernels/world.h and kernels/readout.h."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..physics import materials
from ..physics.body import Body
from ..physics.composition import crystal_composition
from ..physics.electrons import radiated_per_kev
from ..physics.mu_map import WATER_PER_CM
from ..values.errors import InputError
from ..values.scanner import Scanner
from ..values.streams import Streams
from .detector import DETECTOR, Detector, detector_of

MOST_CRYSTALS = 12
GIVEN_PHOTON = 1  # in place of a `Decay`: one photon, whose direction and energy come below its place
_CRYSTALS = "reflector_per_mm radiated_per_kev"
_BODY = "body_x_mm body_y_mm body_radius_mm body_low_mm body_high_mm body_per_mm soft_per_mm bone_per_mm"
WORLD = np.dtype(
    [("detector", DETECTOR)]
    + [(name, np.float32) for name in f"{_CRYSTALS} {_BODY}".split()]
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
    detector: Detector
    mu_map: np.ndarray  # flat, in 1/mm; one zero where there is none


class Singles(NamedTuple):
    """Unblurred, a row for each block that got energy, in the order of their decays."""

    decay: np.ndarray
    crystal: np.ndarray  # its number in the scanner's geometry
    clean: np.ndarray
    energy_kev: np.ndarray
    time_ps: np.ndarray  # since the decay
    lost_kev: np.ndarray  # for each decay: what stayed in the body or a gap, or left the scanner


def world_of(scanner: Scanner, body: Body, tables: np.ndarray | None = None) -> World:
    """`tables` takes the place of the real cross sections."""
    mu_map = body.mu_map
    if max(scanner.geometry.count, mu_map.data.size if mu_map else 0) >= 2**31:
        raise InputError("photons cannot be followed through over 2^31 crystals or voxels", "scanner")
    detector, composition = detector_of(scanner.geometry), crystal_composition(scanner)
    crystals = (detector.layout[0], scanner.reflector_density_g_cm3 * WATER_PER_CM / 10, radiated_per_kev(composition))
    cylinder = (*body.centre_mm, body.radius_mm, body.low_mm, body.high_mm)
    tissue = (WATER_PER_CM / 10, materials.SOFT_PER_CM / 10, materials.BONE_PER_CM / 10)
    lattice = (mu_map.to_index.ravel(), *mu_map.data.shape) if mu_map else (np.zeros(12), 0, 0, 0)
    return World(
        np.array([(*crystals, *cylinder, *tissue, *lattice)], WORLD),
        materials.transport_tables(scanner, body.most_per_cm) if tables is None else tables,
        detector,
        mu_map.data.ravel() / np.float32(10) if mu_map else np.zeros(1, np.float32),
    )


def check_photons(kind: int, places: np.ndarray, items: np.ndarray) -> None:
    """The kernels index their tables by the energy, and trust the arrays' lengths."""
    if items.shape != places.shape[1:]:
        raise ValueError("each decay needs one item")
    if len(places) != (7 if kind == GIVEN_PHOTON else 3) or not (places[6:] < materials.MOST_KEV).all():
        raise ValueError(f"a given photon has a place, a direction, and an energy under {materials.MOST_KEV} keV")


def new_key(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(0, 2**32, 2, np.uint32).view(KEY)


def key_of(stream: Streams) -> np.ndarray:
    """Return the transport's key that stands for one stream."""
    return stream.state.view(KEY)


def singles_from(numbers: np.ndarray, values: np.ndarray, lost_kev: np.ndarray) -> Singles:
    """From the kernel's two arrays, cut to the rows that it filled."""
    return Singles(numbers[0], numbers[1], numbers[2], values[0], values[1], lost_kev)
