"""The study's plots."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backends.settings import METHODS
from ..study import StudyRow
from .canvas import COLOURS, MARKERS, METHOD_NAMES, new_figure


def study_figures(rows: Sequence[StudyRow]) -> dict[str, Any]:
    """Figures of the mean error, the bias and the unsolved share, each radial and axial, by name."""

    def draw(axes: Any, method: str, axis: str, value: str, error: str | None, scale: float = 1) -> None:
        other = "source_z_mm" if axis == "x" else "source_x_mm"
        mine = [row for row in rows if row.method == method and getattr(row, other) == 0]
        place, values = ([getattr(row, name) for row in mine] for name in (f"source_{axis}_mm", value))
        errors = [getattr(row, error) for row in mine] if error else None
        style = {"color": COLOURS[method], "marker": MARKERS[method], "markersize": 4, "capsize": 2}
        axes.errorbar(place, np.multiply(values, scale), errors, label=METHOD_NAMES[method], **style)
        axes.grid(alpha=0.3, which="both")

    errors, error_panels = new_figure(1, 2, (10, 4), sharey=True)
    biases, bias_panels = new_figure(3, 2, (10, 7), sharex="col", sharey="row")
    unsolved, unsolved_panels = new_figure(1, 2, (10, 4), sharey=True)
    for k, (axis, title) in enumerate((("x", "Radial"), ("z", "Axial"))):
        for m, method in enumerate(METHODS):
            draw(error_panels[k], method, axis, "mean_error_mm", "mean_error_se_mm")
            draw(unsolved_panels[k], method, axis, "unsolved_share", None, 100)
            draw(bias_panels[m, k], method, axis, f"bias_{axis}_mm", f"bias_{axis}_se_mm")
            bias_panels[m, k].axhline(0, color="black", linewidth=0.6)
            bias_panels[m, k].set(title=f"{METHOD_NAMES[method]}, {title.lower()}", ylabel=f"bias in {axis} (mm)")
        error_panels[k].set(title=title, xlabel=f"source {axis} (mm)", yscale="log")
        unsolved_panels[k].set(title=title, xlabel=f"source {axis} (mm)")
        bias_panels[-1, k].set_xlabel(f"source {axis} (mm)")
    from matplotlib import ticker

    error_panels[0].yaxis.set(major_locator=ticker.LogLocator(subs=(1, 2, 3, 5)), major_formatter="{x:g}")
    error_panels[0].yaxis.set_minor_formatter(ticker.NullFormatter())
    error_panels[0].set_ylabel("mean error (mm)")
    unsolved_panels[0].set_ylabel("unsolved events (%)")
    for panel in (error_panels[0], unsolved_panels[0]):
        panel.legend()
    errors.suptitle(f"Mean error of solved events, with standard errors; {rows[0].events:,} events a position")
    biases.suptitle("Bias (true minus reconstructed), with standard errors")
    unsolved.suptitle("Events with no good vertex")
    return {"error": errors, "bias": biases, "unsolved": unsolved}
