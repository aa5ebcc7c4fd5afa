"""A calibration, before and after."""

from typing import Any

import numpy as np

from ..calibration.coincidences import LUTETIUM_LINES_KEV
from ..calibration.offsets import WALK_KEV
from ..calibration.solving import Findings
from ..values.scanner import ELECTRON_KEV, Scanner
from .canvas import blank_figure
from .unrolled import draw_unrolled

BEFORE, AFTER = "#777777", "#d55e00"


def mark_lines(axes: Any, has_lutetium: bool) -> None:
    for line_kev in (*LUTETIUM_LINES_KEV[: 2 * has_lutetium], ELECTRON_KEV):
        axes.axvline(line_kev, color="#0072b2", linestyle=":", linewidth=1)


def _before_and_after(axes: Any, values: tuple[np.ndarray, np.ndarray], ends: tuple[float, float]) -> None:
    for each, name, colour in zip(values, ("before", "after"), (BEFORE, AFTER), strict=True):
        axes.stairs(*np.histogram(each, 160, ends), color=colour, label=name)
    axes.legend()


def _curves(of_energy: Any, of_walk: Any, found: Findings) -> None:
    for line in found.scale.lines:
        off = line.recorded.scaled(100)
        of_energy.errorbar(line.true_kev, off.value - 100, off.error, fmt="o", color=BEFORE)
    true_kev, recorded_kev = np.transpose(found.scale.curve or [(30, 30), (700, 700)])
    of_energy.plot(true_kev, 100 * (recorded_kev / true_kev - 1), color=AFTER)
    of_energy.set(title="Energy curve", xlabel="true energy (keV)", ylabel="recorded too high by (%)")
    of_energy.set_ylim(min(of_energy.get_ylim()[0], -3), max(of_energy.get_ylim()[1], 3))
    walk_ps = np.array(found.alignment.walk)[:, 1] if found.alignment.walk else 0 * WALK_KEV
    of_walk.errorbar(WALK_KEV, walk_ps, found.alignment.walk_errors_ps, color=AFTER)
    of_walk.set(title="Time walk", xlabel="true energy (keV)", ylabel="recorded late by (ps)", xlim=(0, 800))


def calibration_figure(found: Findings, scanner: Scanner) -> Any:
    figure = blank_figure((16, 8), "constrained")
    top, bottom = figure.subfigures(2, 1)
    spectrum, flights, *curves = top.subplots(1, 4)
    _before_and_after(spectrum, found.spectrum, (0, 800))
    mark_lines(spectrum, found.scale.has_lutetium)
    spectrum.set(title="Coincidences across the bore", xlabel="energy (keV); before, by the median gain", ylabel="hits")
    _before_and_after(flights, found.flights, (-20 * scanner.time_sigma_ps, 20 * scanner.time_sigma_ps))
    flights.set(title="Flights of known length", xlabel="later than light (ps)", ylabel="photons")
    _curves(curves[0], curves[1], found)
    live = np.where(found.efficiencies.found.value > 0, 1, np.nan)
    maps = {
        "Gain": live * found.scale.gains.value,
        "Time offset (ps)": live * found.alignment.offsets.value,
        "Efficiency": found.efficiencies.found.value,
    }
    for axes, (title, values) in zip(bottom.subplots(1, 3), maps.items(), strict=True):
        draw_unrolled(axes, scanner, values, title)
    return figure
