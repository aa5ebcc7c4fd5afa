"""Random numbers that are keyed by what they are for.

Each item, such as a decay or a hit, has a stream of its own. A draw depends only on the item's key and on the draw's
purpose. So it does not change with the threads, the batch, or which other items there are. The generator is
SplitMix64 (Steele, Lea and Flood, 2014), which is a hash of a counter.
"""

import zlib
from dataclasses import dataclass

import numpy as np

Key = int | str | np.ndarray  # an array has a value for each item
_GOLDEN_STEP = np.uint64(0x9E3779B97F4A7C15)


def _as_words(key: Key) -> np.ndarray:
    """Return the key as a new uint64 array. A float counts by its bits."""
    if isinstance(key, str):
        return np.array([zlib.crc32(key.encode())], np.uint64)
    if not isinstance(key, np.ndarray):
        return np.array([int(key) % 2**64], np.uint64)
    if key.dtype.kind == "f":
        key = key.view(f"u{key.itemsize}")
    return key.astype(np.uint64)


def _hashed(state: np.ndarray, key: Key) -> np.ndarray:
    """Return SplitMix64's output number `key` from each state, as uint64."""
    steps = _as_words(key)
    steps += np.uint64(1)
    steps *= _GOLDEN_STEP
    word = state + steps
    word ^= word >> np.uint64(30)
    word *= np.uint64(0xBF58476D1CE4E5B9)
    word ^= word >> np.uint64(27)
    word *= np.uint64(0x94D049BB133111EB)
    word ^= word >> np.uint64(31)
    return word


@dataclass(frozen=True, eq=False)
class Streams:
    """One random stream for each of n items. A slice, a mask or indices choose items."""

    state: np.ndarray  # (n,) uint64

    def __len__(self) -> int:
        return len(self.state)

    def __getitem__(self, items: slice | np.ndarray) -> "Streams":
        return Streams(self.state[items])

    def split(self, *keys: Key) -> "Streams":
        """Return independent streams for those keys. One stream and an array of n keys give n streams."""
        state = self.state
        for key in keys:
            state = _hashed(state, key)
        return Streams(state)

    def words(self) -> np.ndarray:
        """Return (n,) uint32 that stand for the streams, where 32 bits must do."""
        return self.state.astype(np.uint32)

    def uniforms(self, purpose: str, count: int) -> np.ndarray:
        """Return (count, n) float32, uniform between 0 and 1 and never either."""
        bits = np.empty((count, len(self)), np.uint32)
        for row in range(0, count, 2):
            word = _hashed(self.state, f"{purpose} {row}")
            bits[row] = word
            if row + 1 < count:
                bits[row + 1] = word >> np.uint64(32)
        # 23 random bits under the exponent of 1.0 make a float from 1 to 2.
        bits >>= 9
        bits |= 0x3F800000
        return bits.view(np.float32) - np.float32(1 - 2**-24)

    def uniform(self, purpose: str) -> np.ndarray:
        """Return (n,) float32, uniform between 0 and 1."""
        return self.uniforms(purpose, 1)[0]

    def exponential(self, purpose: str) -> np.ndarray:
        """Return (n,) float32, exponential with a mean of 1."""
        return -np.log(self.uniform(purpose))

    def normals(self, purpose: str, count: int) -> np.ndarray:
        """Return (count, n) float32 from the unit Gaussian, by Box and Muller's method."""
        uniforms = self.uniforms(purpose, count + count % 2)
        radius = np.sqrt(-2 * np.log(uniforms[0::2]))
        angle = np.float32(2 * np.pi) * uniforms[1::2]
        return np.concatenate([radius * np.cos(angle), radius * np.sin(angle)])[:count]

    def directions(self, purpose: str) -> np.ndarray:
        """Return (3, n) float32 unit vectors, evenly over the sphere."""
        height, turn = self.uniforms(purpose, 2)
        z = 2 * height - 1
        radius = np.sqrt(1 - z * z)
        angle = np.float32(2 * np.pi) * turn
        return np.stack([radius * np.cos(angle), radius * np.sin(angle), z])


def streams_for(*keys: Key) -> Streams:
    """Return the streams with those keys: one if all keys are plain values, or one for each value of the arrays."""
    return Streams(np.zeros(1, np.uint64)).split(*keys)
