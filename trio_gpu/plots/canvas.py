"""What the pictures share. Matplotlib is imported on use, and its global state is left alone."""

import io
from typing import Any

from ..values.errors import need

METHOD_NAMES = {"trio": "TRIO", "treco": "TReco", "ereco": "EReco"}
COLOURS = {"trio": "#d55e00", "treco": "#0072b2", "ereco": "#009e73"}
MARKERS = {"trio": "o", "treco": "s", "ereco": "^"}


def new_figure(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    figure = need("matplotlib.figure", "plot").Figure(size, dpi=100, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def png(figure: Any) -> bytes:
    data = io.BytesIO()
    figure.savefig(data, format="png")
    return data.getvalue()
