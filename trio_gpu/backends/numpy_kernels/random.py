"""Threefry-2x32 with 13 rounds, and random directions. Vectors are component first."""

import numpy as np

from .plane import Array

_TURNS = (13, 15, 26, 6, 17, 29, 16, 24)


def threefry(a: Array, b: Array, key: np.void, rounds: int = 13) -> tuple[Array, Array]:
    keys = int(key["first"]), int(key["second"]), 0x1BD11BDA ^ int(key["first"]) ^ int(key["second"])
    a, b = a + np.uint32(keys[0]), b + np.uint32(keys[1])
    for number in range(rounds):
        a += b
        b = (b << _TURNS[number % 8] | b >> 32 - _TURNS[number % 8]) ^ a
        if number % 4 == 3:
            count = number // 4 + 1
            a += np.uint32(keys[count % 3])
            b += np.uint32((keys[(count + 1) % 3] + count) % 2**32)
    return a, b


def draw(item: Array, key: np.void, number: Array | int) -> Array:
    """(2, n), uniform between 0 and 1."""
    bits = np.stack(threefry(item.astype(np.uint32), np.broadcast_to(number, item.shape).astype(np.uint32), key))
    return (bits >> 9 | 0x3F800000).view(np.float32) - np.float32(0.99999994)


def on_circle(turn: Array) -> Array:
    angle = 2 * np.pi * (turn - 0.5)
    return np.stack([np.cos(angle), np.sin(angle)])


def isotropic(random: Array) -> Array:
    z = 2 * random[0] - 1
    return np.stack([*np.sqrt(1 - z * z) * on_circle(random[1]), z])


def bent(direction: Array, cosine: Array, sine: Array, side: Array) -> Array:
    along = side[0] * direction[0] + side[1] * direction[1]
    pull = along / (1 + np.abs(direction[2]))
    across = np.stack([*side - pull * direction[:2], np.where(direction[2] < 0, along, -along)])
    return cosine * direction + sine * across
