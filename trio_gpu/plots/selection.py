"""What the selection does: energy sum, chi2 and the distance between hits, before and after."""

from typing import Any

import numpy as np

from ..fit.quality import closest_mm
from ..values.events import Events
from ..values.scanner import Scanner
from .canvas import new_figure

Measures = np.ndarray  # (3, N)
_AXES = (
    "sum of the energies (keV)",
    "chi2 of TRIO's fit; the last bin holds the rest",
    "distance between the nearest two hits (mm)",
)


def measures(events: Events, chi2: np.ndarray) -> Measures:
    with np.errstate(all="ignore"):
        return np.array([events.energies_kev.sum(axis=1), chi2, closest_mm(events.positions_mm)], np.float32)


def selection_figure(before: Measures, after: Measures, totals: tuple[int, int], scanner: Scanner) -> Any:
    """Each is a sample, and is scaled to its total."""
    figure, panels = new_figure(1, 3, (14, 4.3))
    for k, (axes, label, top) in enumerate(zip(panels, _AXES, (2000, 40, 2.2 * scanner.radius_mm), strict=True)):
        edges = np.linspace(0, top, 81)
        for sample, total, name, colour in zip(
            (before, after), totals, ("all candidates", "good"), ("#777777", "#d55e00"), strict=True
        ):
            counts = np.histogram(np.minimum(sample[k][np.isfinite(sample[k])], top), edges)[0]
            scaled = counts * total / max(sample.shape[1], 1)
            axes.stairs(scaled, edges, fill=name == "good", color=colour, label=f"{name}: {total:,}")
        axes.set(xlabel=label, ylabel="triples", yscale="log", ylim=(0.5, None))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure
