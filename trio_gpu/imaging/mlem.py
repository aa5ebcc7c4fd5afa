"""List-mode MLEM with ordered subsets. Volumes are (z, y, x)."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from .. import backends
from ..backends.settings import Pass
from ..values.grid import Grid

_FLOOR = 1e-10  # of the mean: no voxel reaches zero, from which none could come back
_CELL_VOXELS = 8


def footprints(position_mm: np.ndarray, covariance: np.ndarray, grid: Grid) -> np.ndarray:
    """The (9, N) rows of kernels/projector.h. `covariance` is (N, 6): xx, xy, xz, yy, yz, zz."""
    xx, xy, xz, yy, yz, zz = covariance.T.astype(float) / grid.voxel_mm**2
    xx, yy, zz = xx + 1 / 12, yy + 1 / 12, zz + 1 / 12  # a voxel's own variance
    # Given z, and then given y. The bounds hold exactly; they guard against rounding.
    xx, xy, yy = xx - xz * xz / zz, xy - xz * yz / zz, np.maximum(yy - yz * yz / zz, 1 / 12)
    x_per_y, y_per_z = xy / yy, yz / zz
    sigmas = np.sqrt([np.maximum(xx - xy * x_per_y, 1 / 12), yy, zz])
    return np.array(
        [*grid.in_voxels(position_mm).T, *sigmas, x_per_y, xz / zz - x_per_y * y_per_z, y_per_z], np.float32
    )


def in_subsets(rows: np.ndarray, subsets: int) -> list[np.ndarray]:
    """Sorted by place, for the cache's sake, and dealt out in turn so that each subset covers the whole."""
    order = np.lexsort((rows[:3] // _CELL_VOXELS).astype(np.int16))
    return [rows.take(order[k::subsets], axis=1) for k in range(subsets)]


def iterate(
    subsets: list[np.ndarray], sensitivity: np.ndarray, backend: str, threads: int | None
) -> Iterator[tuple[np.ndarray, float, int, str]]:
    """Yields, after each iteration: the image, the log likelihood of the one before it (exact with
    one subset), the number of events that touch no sensitive voxel, and the backend's name."""
    events = sum(rows.shape[1] for rows in subsets)
    seen = sensitivity > 0
    mean = np.float32(events / sensitivity.sum(dtype=float))
    image = mean * seen

    def em_pass(rows: np.ndarray, forward: np.ndarray, on: backends.Backend) -> tuple[np.ndarray, str]:
        return on.project(Pass.EM, rows, image, forward, threads), on.name

    while True:
        likelihood, unseen = -float((sensitivity * image).sum(dtype=float)), 0
        for rows in subsets:
            forward = np.empty(rows.shape[1], np.float32)
            back, name = backends.run(backend, partial(em_pass, rows, forward))
            back *= np.float32(events / len(forward))
            image *= back
            np.divide(image, sensitivity, out=image, where=seen)
            np.maximum(image, mean * _FLOOR, out=image, where=seen)
            likelihood += float(np.log(forward[forward > 0], dtype=float).sum())
            unseen += int((forward <= 0).sum())
        yield image, likelihood, unseen, name
