"""MLEM's step, with the relative difference penalty."""

import numpy as np

from .plane import Array

EDGE_GAMMA = 2.0


def penalty(image: Array, sensitivity: Array) -> tuple[Array, Array]:
    """Its slope and curvature in each voxel."""
    slope, curvature = np.zeros_like(image), np.zeros_like(image)
    for axis in range(3):
        low, high = ((slice(None),) * axis + (part,) for part in (slice(None, -1), slice(1, None)))
        weight = np.sqrt(sensitivity[low] * sensitivity[high])
        edge = EDGE_GAMMA * np.abs(image[low] - image[high])
        per = np.where(weight > 0, 1 / (image[low] + image[high] + edge), 0)
        for mine, other in ((low, high), (high, low)):
            a, b = image[mine], image[other]
            slope[mine] += weight * ((a - b) * per) * ((edge + a + 3 * b) * per)
            curvature[mine] += weight * 8 * (b * per) ** 2 * per
    return slope, curvature


def update(image: Array, sensitivity: Array, back: Array, step: Array) -> Array:
    scale, floor, strength = (step[name][0] for name in ("scale", "floor", "strength"))
    with np.errstate(all="ignore"):
        factor = scale * back / sensitivity
        if strength:
            slope, curvature = penalty(image, sensitivity)
            rise = scale * back - sensitivity - strength * slope
            factor = np.maximum(1 + rise / (sensitivity + 2 * strength * image * curvature), 0.1)
        return np.where(sensitivity > 0, np.maximum(image * factor, floor), 0)
