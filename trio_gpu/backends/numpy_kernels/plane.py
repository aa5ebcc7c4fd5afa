"""From three hits to the decay plane, and the checks that an event can be used at all."""

from typing import NamedTuple

import numpy as np

from ...values.scanner import LIGHT_MM_PER_PS, TIMED_KEV
from ...values.vertices import Status

Array = np.ndarray
NEVER = np.float32(3e38)
NEXT, LAST = [1, 2, 0], [2, 0, 1]


class Event(NamedTuple):
    x: Array  # of the corners, which run anticlockwise from (0, 0) and (b, 0)
    y: Array
    path_mm: Array
    energy_kev: Array
    energy_weight: Array
    time_weight: Array  # (2, N); kernels/plane.h explains this and the next
    second_share: Array

    def take(self, index: Array) -> "Event":
        return Event(*(array.take(index, axis=-1) for array in self))


def total(a: Array) -> Array:
    return a[0] + a[1] + a[2]


def least(a: Array) -> Array:
    return np.minimum(np.minimum(a[0], a[1]), a[2])


def cross2(a: Array, b: Array) -> Array:
    return a[0] * b[1] - a[1] * b[0]


def dot2(a: Array, b: Array) -> Array:
    return a[0] * b[0] + a[1] * b[1]


def cross3(a: Array, b: Array) -> Array:
    return a[NEXT] * b[LAST] - a[LAST] * b[NEXT]


def pick(where: Array, a: Array, b: Array) -> Array:
    """np.where for float32 arrays, by bit masks: several times faster when `where` is irregular."""
    bits = b.view(np.int32)
    return (bits ^ ((a.view(np.int32) ^ bits) & -where.astype(np.int32))).view(np.float32)


def swap_where(where: Array, a: Array, b: Array) -> None:
    change = (a.view(np.int32) ^ b.view(np.int32)) & -where.astype(np.int32)
    a.view(np.int32)[...] ^= change
    b.view(np.int32)[...] ^= change


def order_hits(hit: Array) -> None:
    """Sort (hit, xyzte, N) in place."""
    for i in (0, 1, 0):
        p, q = hit[i], hit[i + 1]
        swap_where((q[0] < p[0]) | ((q[0] == p[0]) & ((q[1] < p[1]) | ((q[1] == p[1]) & (q[2] < p[2])))), p, q)


def input_status(hit: Array, coarse: Array) -> Array:
    at, time, energy = hit[:, :3], hit[:, 3], hit[:, 4]
    side = at[NEXT] - at
    side2 = total((side * side).swapaxes(0, 1))
    normal, flat = cross3(side[0], -side[2]), np.float32(1e-4) * side2.max(axis=0)
    status = np.zeros(hit.shape[-1], np.uint8)
    status[coarse] = Status.TIMES_TOO_COARSE
    status[total(normal * normal) < flat * flat] = Status.COLLINEAR_HITS
    status[least(side2) < 1e-4] = Status.COINCIDENT_HITS
    status[total(energy) < 5] = Status.ENERGY_LOOKS_LIKE_MEV
    status[least(energy) <= 0] = Status.NONPOSITIVE_ENERGY
    status[~(total(side2 + np.abs(energy) + np.abs(time)) < NEVER)] = Status.NOT_FINITE
    return status


def decay_plane(hit: Array) -> tuple[Array, Array, Array]:
    """The plane's origin and its two axes."""
    origin = hit[0, :3]
    u, v = hit[1, :3] - origin, hit[2, :3] - origin
    u = u / np.sqrt(total(u * u))
    v = v - total(u * v) * u
    return origin, u, v / np.sqrt(total(v * v))


def timing_of(energy_kev: Array, settings: np.void) -> tuple[Array, Array]:
    variance = np.full_like(energy_kev, settings["time_sigma_mm"] ** 2)
    if settings["timing_power"]:
        variance *= (511 / np.clip(energy_kev, *TIMED_KEV)) ** (2 * settings["timing_power"])
    second_share = variance[0] / (variance[0] + variance[1])
    return 1 / np.sqrt([variance[0] + variance[1], second_share * variance[1] + variance[2]]), second_share


def in_plane(hit: Array, frame: tuple[Array, Array, Array], settings: np.void) -> Event:
    origin, u, v = frame
    x, y = np.zeros((2, 3, hit.shape[-1]), hit.dtype)
    second, third = hit[1, :3] - origin, hit[2, :3] - origin
    x[1], x[2], y[2] = total(second * u), total(third * u), total(third * v)
    energy = np.ascontiguousarray(hit[:, 4])
    weights = settings["energy_weight"] / np.sqrt(energy), *timing_of(energy, settings)
    return Event(x, y, LIGHT_MM_PER_PS * hit[:, 3], energy, *weights)


def share_gradients(event: Event) -> Array:
    """(2, hit, N)"""
    return np.stack([event.y[NEXT] - event.y[LAST], event.x[LAST] - event.x[NEXT]]) / (event.x[1] * event.y[2])


def shares(event: Event, at: Array) -> Array:
    third = at[1] / event.y[2]
    second = (at[0] - third * event.x[2]) / event.x[1]
    return np.stack([1 - second - third, second, third])


def from_shares(event: Event, weight: Array) -> Array:
    return np.stack([weight[1] * event.x[1] + weight[2] * event.x[2], weight[2] * event.y[2]]) / total(weight)
