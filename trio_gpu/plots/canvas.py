"""What the pictures share. Matplotlib's global state is left alone.

It is imported where it is used, since that takes a quarter of a second, and most commands draw nothing.
"""

import io
import textwrap
from collections.abc import Sequence
from typing import Any, Literal

METHOD_NAMES = {"trio": "TRIO", "treco": "TReco", "ereco": "EReco"}
COLOURS = {"trio": "#d55e00", "treco": "#0072b2", "ereco": "#009e73"}
MARKERS = {"trio": "o", "treco": "s", "ereco": "^"}


def new_figure(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    figure = blank_figure(size, "constrained")
    return figure, figure.subplots(rows, columns, **options)


def blank_figure(size: tuple[float, float], layout: Literal["constrained"] | None = None) -> Any:
    """Return a figure of that size in inches. With no layout, its axes are placed by hand, which is quicker."""
    from matplotlib.figure import Figure

    return Figure(size, dpi=100, layout=layout)


def with_warnings(figure: Any, warnings: Sequence[str]) -> Any:
    """Below the picture, which grows to hold them."""
    width, height = figure.get_size_inches()
    lines = [line for text in warnings[:5] for line in textwrap.wrap(f"Warning: {text}", int(12 * width), max_lines=4)]
    lines += [f"And {len(warnings) - 5} more warnings"] * (len(warnings) > 5)
    if lines:
        figure.set_size_inches(width, taller := height + 0.18 * len(lines) + 0.1)
        if figure.get_layout_engine() is None:
            margins, added = figure.subplotpars, taller - height
            bottom, top = ((edge * height + added) / taller for edge in (margins.bottom, margins.top))
            figure.subplots_adjust(bottom=bottom, top=top)
        figure.supxlabel("\n".join(lines), color="#b00020", fontsize=10, parse_math=False)
    return figure


def png(figure: Any) -> bytes:
    data = io.BytesIO()
    figure.savefig(data, format="png")
    return data.getvalue()
