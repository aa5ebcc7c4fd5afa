"""A value for each crystal, on the scanner cut open and laid flat."""

import math
from typing import Any

import numpy as np

from ..values.scanner import Scanner


def draw_unrolled(axes: Any, scanner: Scanner, values: np.ndarray, title: str, pooled: float = 1, **style: Any) -> None:
    """Each pixel is the mean of about so many `pooled` crystals. A NaN is left out."""
    crystals, envelope = scanner.geometry, scanner.geometry.envelope
    x, y, z = crystals.centres(np.arange(crystals.count))[:, np.isfinite(values)]
    angle = np.degrees(np.arctan2(y - envelope.centre_mm[1], x - envelope.centre_mm[0]))
    side, ends = 1.15 * math.sqrt(max(pooled, 1)), envelope.centre_mm[2] + np.array([-0.5, 0.5]) * envelope.length_mm
    around = 2 * math.pi * envelope.inner_radius_mm / crystals.crystal_mm.width
    bins = np.clip(np.array([envelope.length_mm / crystals.crystal_mm.height, around]) // side, 1, 800).astype(int)
    sums, counts = (
        np.histogram2d(z, angle, bins, (ends, (-180, 180)), weights=weights)[0]
        for weights in (values[np.isfinite(values)], None)
    )
    means = np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
    shown = axes.imshow(
        means, origin="lower", extent=(-180, 180, *ends), aspect="auto", interpolation="nearest", **style
    )
    axes.figure.colorbar(shown, ax=axes)
    axes.set(title=title, xlabel="angle from x toward y (degrees)", ylabel="z (mm)", facecolor="#dddddd")
