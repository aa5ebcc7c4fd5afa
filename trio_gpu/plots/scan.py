"""The pictures of a scan's checks."""

from typing import Any

import numpy as np

from ..values.account import CHI2_EDGES, Account
from ..values.scanner import Scanner
from .calibration import AFTER, BEFORE, mark_lines
from .canvas import new_figure
from .unrolled import draw_unrolled

_SIZE = (11, 3.8)
_STEPS, _COUNTS_IN_PIXEL = 200, 100


def rate_figure(stamps_s: np.ndarray, singles_each: int) -> Any:
    """Each stamp stands for so many singles."""
    figure, axes = new_figure(1, 1, _SIZE)
    ends = np.quantile(stamps_s, [0.0005, 0.9995], method="nearest")  # without stray stamps
    counts, edges = np.histogram(stamps_s, int(np.clip(len(stamps_s) // 100, 1, _STEPS)), tuple(ends))
    axes.stairs(counts * singles_each / np.diff(edges) / 1e6, edges - edges[0], color=AFTER, baseline=None)
    axes.set(xlabel="time since the start (s)", ylabel="million singles a second")
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    return figure


def spectra_figure(singles_kev: np.ndarray, coincident_kev: np.ndarray, scanner: Scanner) -> Any:
    figure, panels = new_figure(1, 2, _SIZE)
    singles_kev = singles_kev[np.isfinite(singles_kev)]
    typical = float(np.median(singles_kev)) if len(singles_kev) else 300
    top = 900 if 60 < typical < 700 else 3 * abs(typical) or 1
    titles = "Singles", "Coincidences across the bore"
    for axes, energy_kev, title in zip(panels, (singles_kev, coincident_kev), titles, strict=True):
        axes.stairs(*np.histogram(energy_kev, 180, (0, top)), color=AFTER)
        mark_lines(axes, scanner.intrinsic_mbq > 0)
        axes.set(title=title, xlabel="energy (keV)", ylabel="hits, of a sample", xlim=(0, top))
    return figure


def crystals_figure(singles: np.ndarray, scanner: Scanner) -> Any:
    figure, axes = new_figure(1, 1, (11, 4.6))
    pooled = _COUNTS_IN_PIXEL / max(singles.mean(), 0.1)
    draw_unrolled(axes, scanner, singles.astype(float), "Singles in a crystal", pooled, vmin=0)
    return figure


def timing_figure(flight_sigmas: np.ndarray, account: Account) -> Any:
    figure, (flights, fits) = new_figure(1, 2, _SIZE)
    counts, edges = np.histogram(flight_sigmas, 64, (-8, 8))
    flights.stairs(counts, edges, color=AFTER, label="measured")
    stated = np.exp(-0.5 * edges**2) / np.sqrt(2 * np.pi) * counts.sum() * (edges[1] - edges[0])
    flights.plot(edges, stated, color=BEFORE, linestyle="--", label="as the scanner states")
    flights.set(title="Flights of known length", xlabel="later than light, in stated sigmas", ylabel="photons")
    flights.legend()
    fits.stairs(account.chi2_counts[:-1], CHI2_EDGES, color=AFTER)
    fits.set(title="Fits of the triples", xlabel="chi2", ylabel="triples")
    return figure


def cut_flow_figure(account: Account) -> Any:
    figure, axes = new_figure(1, 1, _SIZE)
    rejected = {name: count for name, count in account.statuses.items() if name != "ok"}
    counts = (account.cut_flow or rejected) | {"good triples": account.statuses["ok"]}
    bars = axes.barh(list(counts), list(counts.values()), color=[BEFORE] * (len(counts) - 1) + [AFTER])
    axes.bar_label(bars, [f"{count:,}" for count in counts.values()], padding=3)
    axes.set_xscale("symlog")
    axes.set(xlabel="candidates, by the first rule that they broke", xlim=(0, 5 * max(*counts.values(), 1)))
    axes.invert_yaxis()
    return figure
