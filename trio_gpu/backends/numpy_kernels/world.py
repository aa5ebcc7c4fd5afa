"""What a photon flies through. A span along a ray is (2, n): from and to."""

import numpy as np

from ...physics.materials import Table
from ..world import World
from .crystals import clearance_mm
from .plane import Array, dot2


def at_energy(given: World, table: Table, energy_kev: Array) -> Array:
    return given.tables[table:].take((energy_kev + 0.5).astype(np.intp))


def length(span: Array) -> Array:
    return np.maximum(span[1] - span[0], 0)


def overlap(a: Array, b: Array) -> Array:
    return np.stack([np.maximum(a[0], b[0]), np.minimum(a[1], b[1])])


def within_radius(at: Array, direction: Array, per_slope2: Array, radius: float) -> Array:
    closest = -dot2(at, direction) * per_slope2
    half = np.sqrt(np.maximum(closest * closest + (radius * radius - dot2(at, at)) * per_slope2, 0))
    return np.stack([closest - half, closest + half])


def within_planes(z: Array, per_rise: Array, low: float, high: float) -> Array:
    a, b = (low - z) * per_rise, (high - z) * per_rise
    return np.stack([np.maximum(np.minimum(a, b), 0), np.maximum(a, b)])


def route_of(given: World, at: Array, direction: Array) -> tuple[Array, Array, Array]:
    """The spans in the crystals' envelope on this side of the bore and on the far one, and in the body."""
    world, detector = given.layout[0], given.detector.layout[0]
    here, half_length = at - detector["centre_mm"][:, None], detector["half_length_mm"]
    per_slope2 = 1 / (dot2(direction, direction) + 1e-12)
    per_rise = 1 / np.where(np.abs(direction[2]) < 1e-9, 1e-9, direction[2])
    bore = within_radius(here, direction, per_slope2, detector["inner_radius_mm"])
    outer = within_radius(here, direction, per_slope2, detector["outer_radius_mm"])
    begin, end = overlap(within_planes(here[2], per_rise, -half_length, half_length), outer)
    begin = np.maximum(begin, clearance_mm(given.detector, at))
    off_body = np.stack([at[0] - world["body_x_mm"], at[1] - world["body_y_mm"]])
    body = within_radius(off_body, direction, per_slope2, world["body_radius_mm"])
    body = overlap(body, within_planes(at[2], per_rise, world["body_low_mm"], world["body_high_mm"]))
    return np.stack([begin, np.minimum(end, bore[0])]), np.stack([np.maximum(begin, bore[1]), end]), body


def body_mu(world: np.void, mu_map: Array, at: Array) -> Array:
    if not world["map_x"]:
        return np.full(at.shape[1], world["body_per_mm"])
    sizes, matrix = np.array([[world[f"map_{axis}"]] for axis in "xyz"]), world["to_voxel"].reshape(3, 4)
    index = sum(matrix[:, [axis]] * at[axis] for axis in range(3)) + matrix[:, 3:]
    voxel = np.ravel_multi_index(tuple(index.astype(int)), tuple(sizes[:, 0]), mode="clip")
    return mu_map[voxel] * ((index > 0) & (index < sizes)).all(axis=0)


def bone_share(world: np.void, mu: Array) -> Array:
    return np.clip((mu - world["soft_per_mm"]) / (world["bone_per_mm"] - world["soft_per_mm"]), 0, 1)
