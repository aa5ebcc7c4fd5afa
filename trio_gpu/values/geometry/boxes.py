"""Crystals that a file gives as turned boxes, with no word on which edge is the depth."""

import numpy as np

from .crystals import CENTRE, DEPTH_AXIS, HEIGHT_AXIS, SIZE


def box_columns(centre_mm: np.ndarray, axes: np.ndarray, size_mm: np.ndarray) -> dict[str, np.ndarray]:
    """From centres (n, xyz), unit edges (n, edge, xyz) and their lengths (n, edge), of boxes of one kind.

    The depth is the edge along which even the nearest of them lies furthest from the middle: across a face,
    some crystal always lies near the middle's foot.
    """
    facing = np.einsum("nex,nx->ne", axes, centre_mm - centre_mm.mean(axis=0))
    if np.abs(facing).max(axis=0).min() < 1:  # one panel, which faces the origin
        facing = np.einsum("nex,nx->ne", axes, centre_mm)
    depth = int(np.quantile(np.abs(facing), 0.1, axis=0).argmax())
    width, height = sorted({0, 1, 2} - {depth}, key=lambda edge: np.abs(axes[:, edge, 2]).mean())
    depth_axis = axes[:, depth] * np.where(facing[:, [depth]] < 0, -1, 1)
    height_axis = axes[:, height] * np.where(axes[:, height, 2:] < -1e-3, -1, 1)
    vectors = [*centre_mm.T, *depth_axis.T, *height_axis.T, *size_mm.T[[depth, width, height]]]
    return dict(zip((*CENTRE, *DEPTH_AXIS, *HEIGHT_AXIS, *SIZE), vectors, strict=True))
