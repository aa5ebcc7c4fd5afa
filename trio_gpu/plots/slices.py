"""Slices of an image, with the body's outline."""

from typing import Any

import numpy as np

from ..values.image import Image, Ratio
from .canvas import blank_figure
from .views import PLANES, extent_of, image_title

_OUTLINES_PER_CM = (0.015, 0.06, 0.125)  # the edges of air, of lung and of bone


def _centre(image: Image) -> tuple[int, ...]:
    """The voxel at the activity's centre of mass; or its brightest, where little lies at that centre."""
    data = np.nan_to_num(image.data) + 1e-30
    profiles = [data.sum(axis=tuple({0, 1, 2} - {axis}), dtype=float) for axis in range(3)]
    middle = tuple(round(float(np.average(np.arange(len(each)), weights=each))) for each in profiles)
    if all(each[index] > 0.1 * each.max() for each, index in zip(profiles, middle, strict=True)):
        return middle
    return tuple(int(index) for index in np.unravel_index(data.argmax(), data.shape))


def _rows_of_panels(rows: int, size: tuple[float, float]) -> tuple[Any, Any]:
    """Each row has three slices and a colour bar."""
    figure, height = blank_figure(size), size[1]
    figure.subplots_adjust(0.06, 0.6 / height, 0.92, 1 - 0.8 / height, wspace=0.38, hspace=0.36)
    cells = figure.add_gridspec(rows, 4, width_ratios=(1, 1, 1, 0.05))
    slices = [[figure.add_subplot(cells[row, column]) for column in range(3)] for row in range(rows)]
    return figure, [[*three, figure.add_subplot(cells[row, 3])] for row, three in enumerate(slices)]


def _draw_slices(panels: Any, image: Image, centre: tuple[int, ...], scale: float, label: str, **style: Any) -> None:
    for axes, (title, (across, up)) in zip(panels, PLANES.items(), strict=False):
        through, extent = 3 - across - up, extent_of(image, across, up)
        plane = scale * image.data.take(centre[through], axis=through).T
        shown = axes.imshow(plane, origin="lower", extent=extent, **style)
        mu = None if image.mu_map is None else image.mu_map.take(centre[through], axis=through).T
        if (
            mu is not None
            and min(mu.shape) > 1
            and (levels := [v for v in _OUTLINES_PER_CM if mu.min() < v < mu.max()])
        ):
            axes.contour(mu, levels, colors="#22c3e6", linewidths=0.8, extent=extent, origin="lower")
        place = image.affine[through, 3] + image.affine[through, through] * centre[through]
        axes.set(xlabel=f"{'xyz'[across]} (mm)", ylabel=f"{'xyz'[up]} (mm)", facecolor="#dddddd")
        axes.set_title(f"{title}, {'xyz'[through]} = {place:.0f} mm")
        axes.locator_params(nbins=5)
    panels[3].figure.colorbar(shown, cax=panels[3], label=label)


def _draw_activity(panels: Any, image: Image, centre: tuple[int, ...]) -> None:
    planes = [image.data.take(index, axis=axis) for axis, index in enumerate(centre)]
    top = max(float(np.quantile(plane[plane >= 0.02 * plane.max()], 0.995)) for plane in planes)
    label = (
        f"{image.photons}-photon {'decays per voxel' if image.unit == 'decays' else f'activity ({image.full_unit})'}"
    )
    _draw_slices(panels, image, centre, 1, label, cmap="inferno", vmin=0, vmax=top or 1)


def three_slices(image: Image) -> Any:
    """A Matplotlib figure of three slices through the activity, with the mu-map's outline."""
    figure, (panels,) = _rows_of_panels(1, (14, 4.8))
    if image.method == "ratio":
        _draw_slices(panels, image, _centre(image), 100, f"{image.unit} (%)", cmap="viridis")
    else:
        _draw_activity(panels, image, _centre(image))
        figure.suptitle(f"{image_title(image)}; the mu-map is outlined")
    return figure


def ratio_figure(ratio: Ratio) -> Any:
    """The two-photon activity above the three-photon fraction and its error."""
    figure, panels = _rows_of_panels(3, (12, 10.5))
    centre, known = _centre(ratio.activity), np.isfinite(ratio.fraction.data)
    _draw_activity(panels[0], ratio.activity, centre)
    top, error = (
        100 * np.quantile(each.data[known], 0.999) if known.any() else 1 for each in (ratio.fraction, ratio.sigma)
    )
    _draw_slices(
        panels[1], ratio.fraction, centre, 100, "three-photon fraction (%)", cmap="viridis", vmin=0, vmax=max(top, 1e-6)
    )
    _draw_slices(
        panels[2], ratio.sigma, centre, 100, "its standard error (%)", cmap="cividis", vmin=0, vmax=max(error, 1e-6)
    )
    figure.suptitle(
        f"{ratio.activity.events_used:,} pairs and {ratio.fraction.events_used:,} triples; grey has too few counts"
    )
    return figure
