"""What a photon flies through. A span along a ray is (2, n): from and to."""

import numpy as np

from .plane import Array, dot2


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


def route_of(world: np.void, at: Array, direction: Array) -> tuple[Array, Array, Array]:
    """The spans in the near crystals, the body and the far crystals."""
    per_slope2 = 1 / (dot2(direction, direction) + 1e-12)
    per_rise = 1 / np.where(np.abs(direction[2]) < 1e-9, 1e-9, direction[2])
    bore = within_radius(at, direction, per_slope2, world["radius_mm"])
    begin, end = within_planes(at[2], per_rise, -world["half_length_mm"], world["half_length_mm"])
    end = np.minimum(end, within_radius(at, direction, per_slope2, world["outer_radius_mm"])[1])
    off_centre = np.stack([at[0] - world["body_x_mm"], at[1] - world["body_y_mm"]])
    body = overlap(within_radius(off_centre, direction, per_slope2, world["body_radius_mm"]), bore)
    body = overlap(body, within_planes(at[2], per_rise, world["body_low_mm"], world["body_high_mm"]))
    return np.stack([begin, np.minimum(end, bore[0])]), body, np.stack([np.maximum(begin, bore[1]), end])


def body_mu(world: np.void, mu_map: Array, at: Array) -> Array:
    if not world["map_x"]:
        return np.full(at.shape[1], world["body_per_mm"])
    sizes, matrix = np.array([[world[f"map_{axis}"]] for axis in "xyz"]), world["to_voxel"].reshape(3, 4)
    index = sum(matrix[:, [axis]] * at[axis] for axis in range(3)) + matrix[:, 3:]
    voxel = np.ravel_multi_index(tuple(index.astype(int)), tuple(sizes[:, 0]), mode="clip")
    return mu_map[voxel] * ((index > 0) & (index < sizes)).all(axis=0)


def crystal_at(world: np.void, at: Array) -> tuple[Array, Array]:
    """The crystal's number, and its block's."""
    per_ring, rings = int(world["crystals_per_ring"]), int(world["rings"])
    around = np.arctan2(at[1], at[0]) / (2 * np.pi) % 1 * per_ring
    along = (at[2] / world["half_length_mm"] + 1) / 2 * rings
    around, along = np.clip(around, 0, per_ring - 1).astype(int), np.clip(along, 0, rings - 1).astype(int)
    block = along // int(world["block_along"]) * per_ring + around // int(world["block_around"])
    return along * per_ring + around, block
