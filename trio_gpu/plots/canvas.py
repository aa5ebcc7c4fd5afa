"""What the pictures share. Matplotlib is imported on use, and its global state is left alone."""

import io
from pathlib import Path
from typing import Any

from ..formats.writers.atomic import whole_file
from ..values.errors import InputError, need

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


def save_png(figure: Any, path: Path) -> None:
    if path.suffix.lower() != ".png":
        raise InputError(f"{path}: the picture's name must end in .png")
    with whole_file(path) as file:
        file.write(png(figure))
