"""An image's projections."""

from typing import Any

from ..values.image import Image
from .canvas import new_figure

PLANES = {"Transverse": (0, 1), "Coronal": (0, 2), "Sagittal": (1, 2)}


def extent_of(image: Image, across: int, up: int) -> list[float]:
    voxel, low = image.affine[0, 0], image.affine[:3, 3] - image.affine[0, 0] / 2
    return [edge for k in (across, up) for edge in (low[k], low[k] + voxel * image.data.shape[k])]


def draw_view(axes: Any, image: Image, across: int, up: int) -> None:
    """The image summed along its third axis."""
    view, extent = image.data.sum(axis=3 - across - up), extent_of(image, across, up)
    shown = axes.imshow(view.T if across < up else view, origin="lower", extent=extent, cmap="inferno", vmin=0)
    axes.set(xlabel=f"{'xyz'[across]} (mm)", ylabel=f"{'xyz'[up]} (mm)")
    axes.figure.colorbar(shown, ax=axes, shrink=0.75, label=f"{image.unit}, summed along {'xyz'[3 - across - up]}")


def image_title(image: Image) -> str:
    method = f"MLEM, {len(image.log_likelihood)} iterations" if image.method == "mlem" else image.method.capitalize()
    return f"{method}: {image.events_used:,} events, {image.affine[0, 0]:g} mm voxels"


def three_views(image: Image) -> Any:
    """A Matplotlib figure of the image's transverse, coronal and sagittal projections."""
    figure, panels = new_figure(1, 3, (14, 4.3))
    for axes, (title, pair) in zip(panels, PLANES.items(), strict=True):
        draw_view(axes, image, *pair)
        axes.set_title(title)
    figure.suptitle(image_title(image))
    return figure
