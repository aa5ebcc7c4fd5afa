"""One event, drawn as the paper does."""

from typing import Any

import numpy as np

from ..backends.numpy_kernels import plane, posterior
from ..backends.settings import METHODS, kernel_settings
from ..fit.solver import Fit
from ..values.errors import InputError
from ..values.events import Events
from ..values.scanner import Scanner
from ..values.scanner_values import ScannerLike, as_scanner
from ..values.vertices import Status
from .canvas import COLOURS, MARKERS, METHOD_NAMES, new_figure

_PIXELS = 500
_IN_PLANE = {"xlabel": "in-plane u (mm)", "ylabel": "in-plane v (mm)"}


def _maps(event: plane.Event, extent: list[float]) -> dict[str, np.ndarray]:
    """Each factor over its own maximum. Only the time likelihood has values outside the triangle."""
    grid = np.meshgrid(*(np.linspace(extent[k], extent[k + 1], _PIXELS) for k in (0, 2)))
    with np.errstate(all="ignore"):
        rays = posterior.rays_from(event, np.reshape(grid, (2, -1)))
        inside = np.where(plane.least(rays.sine) > 0, 0, np.nan)
        prior = inside + np.log(posterior.qed_prior(rays))
        time = -0.5 * (posterior.time_residuals(event, rays) ** 2).sum(axis=0)
        energy = inside - 0.5 * plane.total(posterior.energy_residuals(event, rays) ** 2)
    logs = {"Prior": prior, "Time likelihood": time, "Energy likelihood": energy, "Posterior": prior + time + energy}
    return {name: np.exp(log - np.fmax.reduce(log)).reshape(_PIXELS, _PIXELS) for name, log in logs.items()}


def typical_event(events: Events, scanner: Scanner) -> int:
    """Of the good ones, that whose chi2 and whose uncertainty are both nearest their medians."""
    found = Fit(scanner).solve(events)
    good = np.flatnonzero(found.status == Status.OK)
    measures = np.array([found.chi2[good], np.trace(found.covariance_mm2[good], axis1=1, axis2=2)])
    ranks = measures.argsort(axis=1).argsort(axis=1)
    return int(good[np.abs(ranks - len(good) / 2).sum(axis=0).argmin()]) if len(good) else 0


def event_figure(events: Events, index: int = 0, scanner: ScannerLike | None = None) -> Any:
    """One event's prior, time likelihood, energy likelihood and posterior over its triangle."""
    if not 0 <= index < len(events):
        raise InputError(f"there is no event {index}; the events are numbered 0 to {len(events) - 1}", "index")
    one, scanner = events[index : index + 1], as_scanner(scanner or events.scanner or "quadra")
    found = {method: Fit(scanner, method, "numpy").solve(one) for method in METHODS}
    trio = found["trio"]
    if np.isnan(trio.chi2[0]):
        raise InputError(f"this event cannot be drawn: its status is {Status(trio.status[0]).name.lower()}")
    columns = one.positions_mm[0], one.times_ps[0] - one.times_ps[0].min(), one.energies_kev[0]
    hit = np.column_stack(columns).astype(np.float32)[..., None]
    origin, u, v = frame = plane.decay_plane(hit)
    event = plane.in_plane(hit, frame, kernel_settings(scanner, 0, np.dtype(float)).layout[0])

    marks = {METHOD_NAMES[m]: (found[m].position_mm[0], MARKERS[m], COLOURS[m]) for m in METHODS}
    if one.true_position_mm is not None:
        marks["true vertex"] = (one.true_position_mm[0], "*", "black")
    places = {name: [(mark[0] - origin[:, 0]) @ axis[:, 0] for axis in (u, v)] for name, mark in marks.items()}

    def draw(axes: Any, values: np.ndarray, extent: list[float], size: float) -> Any:
        shown = axes.imshow(values, origin="lower", extent=extent, cmap="Purples")
        axes.fill(event.x[:, 0], event.y[:, 0], fill=False, edgecolor="black")
        for name, (position, marker, colour) in marks.items():
            label = name if np.isfinite(position).all() else f"{name}: no solution"
            axes.plot(*places[name], marker, color=colour, markerfacecolor="none", markersize=size, label=label)
        axes.set(xlim=extent[:2], ylim=extent[2:])
        return shown

    pad = 0.1 * max(np.ptp(event.x), event.y.max())
    whole = [event.x.min() - pad, event.x.max() + pad, -pad, event.y.max() + pad]
    reach = min(3 * np.sqrt(np.trace(trio.covariance_mm2[0])), 4 * pad)
    close = [centre + side * reach for centre in places["TRIO"] for side in (-1, 1)]
    height = np.clip(8 * (whole[3] - whole[2]) / (whole[1] - whole[0]), 3, 8)
    figure, panels = new_figure(2, 3, (15, height + 2))
    figure.get_layout_engine().set(rect=(0, 0, 0.98, 1))
    layout = panels[0, 2].get_gridspec()
    for axes in panels[:, 2]:
        axes.remove()
    for axes, (title, values) in zip(panels[:, :2].flat, _maps(event, whole).items(), strict=True):
        figure.colorbar(draw(axes, values, whole, 5), ax=axes, shrink=0.8, label="of the maximum")
        for k in range(3):
            text, corner, lift = (
                f"{one.energies_kev[0, k]:.0f} keV",
                (event.x[k, 0], event.y[k, 0]),
                5 if k == 2 else -12,
            )
            axes.annotate(text, corner, (0, lift), textcoords="offset points", ha="center", size=8)
        axes.set(title=title, **_IN_PLANE)
    axes = figure.add_subplot(layout[:, 2])
    draw(axes, _maps(event, close)["Posterior"], close, 10)
    axes.set(title="Posterior, close up", **_IN_PLANE)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.suptitle(f"One event in its decay plane: chi2 {trio.chi2[0]:.1f}")
    return figure
