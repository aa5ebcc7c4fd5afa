"""What a calibration found, in words."""

import math

import numpy as np

from ..values.scanner import ELECTRON_KEV, FWHM_PER_SIGMA, Scanner
from .gathering import Gathered
from .offsets import WALK_KEV
from .pooling import PerCrystal
from .solving import Findings, next_scans_eta

_GOOD_GAIN, _GOOD_OFFSET_SIGMAS, _GOOD_EFFICIENCY = 0.01, 0.4, 0.02  # each adds a few percent to a resolution, or less


def _spread(found: PerCrystal, values: np.ndarray, live: np.ndarray, form: str) -> str:
    if not np.ptp(values[live]):
        return "no crystal or block differs beyond chance"
    spread, error = form.format(values[live].std()), form.format(np.median(found.error))
    return f"by {'crystal' if found.spread else 'block'}, with a spread of {spread}, each ± {error}"


def _energy_lines(found: Findings, new: Scanner, live: np.ndarray) -> dict[str, str]:
    scale, as_fwhm = found.scale, FWHM_PER_SIGMA / math.sqrt(ELECTRON_KEV)
    unit, fwhm = float(np.median(scale.gains.value[live])), next_scans_eta(scale).scaled(as_fwhm)
    lines = ", ".join(
        f"{line.true_kev:.0f} keV is recorded as {at.value:.1f} ± {at.error:.1f}"
        for line in scale.lines
        for at in [line.recorded.scaled(line.true_kev)]
    )
    threshold = found.threshold_kev
    straight = "" if scale.curve else "; that is a straight line within the method's limits"
    return {
        "energy scale": f"{unit:.4g} for each keV, ± {scale.error:.2%}",
        "gains": _spread(scale.gains, scale.gains.value / unit, live, "{:.1%}"),
        "energy curve": lines + straight if lines else "not measured",
        "resolution": f"{fwhm.value:.2%} ± {fwhm.error:.2%} FWHM at 511 keV; {new.energy_eta * as_fwhm:.2%} is written",
        "threshold": f"{threshold:.0f} ± {1 + 0.02 * threshold:.0f} keV" if threshold else "not measured",
    }


def _time_lines(found: Findings, new: Scanner, live: np.ndarray) -> dict[str, str]:
    alignment, timing, dead_time = found.alignment, found.timing, found.dead_time_ns
    lines = {"time offsets": _spread(alignment.offsets, alignment.offsets.value, live, "{:.0f} ps")}
    lines["time walk"] = (
        "none shows"
        if alignment.walk is None
        else ", ".join(
            f"{late_ps:.0f} ± {error:.0f} ps at {kev:.0f} keV"
            for kev, (_, late_ps), error in zip(WALK_KEV, alignment.walk, alignment.walk_errors_ps, strict=True)
            if 100 < kev < 400
        )
    )
    lines["timing"] = "not measured"
    if timing:
        crt = timing.sigma_ps.scaled(new.crt_ps / new.time_sigma_ps)
        lines["timing"] = (
            f"a CRT of {crt.value:.0f} ± {crt.error:.0f} ps, and a power of {timing.power.value:.2f} ± "
            f"{timing.power.error:.2f}; {new.crt_ps:.0f} ps and {new.timing_power:.2f} are written"
        )
    lines["dead time"] = (
        f"{dead_time.value:.1f} ± {dead_time.error:.1f} ns" if dead_time.value else f"under {dead_time.error:.2g} ns"
    )
    return lines


def summary_lines(found: Findings, new: Scanner) -> list[str]:
    efficiencies = found.efficiencies
    live = ~efficiencies.dead & ~efficiencies.hot
    lines = _energy_lines(found, new, live) | _time_lines(found, new, live)
    lines["efficiencies"] = _spread(efficiencies.found, efficiencies.found.value, live, "{:.1%}")
    lines["left out"] = f"{efficiencies.dead.sum():,} dead crystals, and {efficiencies.hot.sum():,} hot ones"
    return [f"{name + ':':14}{text}" for name, text in lines.items()]


def longer_scans(found: Findings, gathered: Gathered, seconds: float) -> list[str]:
    """What a crystal's own counts can tell, where that is not enough. Errors fall as the root of the time."""
    scanner, count = gathered.scanner, gathered.scanner.geometry.count
    in_line = found.scale.in_line * 2 * found.across_per_single * gathered.singles
    gain_error = 1.3 * found.scale.eta.value / math.sqrt(ELECTRON_KEV * in_line / count)
    limits = [
        ("gain", gain_error, _GOOD_GAIN, "{:.1%}"),
        ("efficiency", math.sqrt(count / gathered.singles), _GOOD_EFFICIENCY, "{:.1%}"),
    ]
    if gathered.timed_singles == gathered.singles:
        limits.append(
            ("time offset", found.alignment.crystal_error_ps, _GOOD_OFFSET_SIGMAS * scanner.time_sigma_ps, "{:.0f} ps")
        )
    off_axis = "the source lay far off the axis, which hides small differences in efficiency; a centred one shows them"
    return [off_axis] * found.efficiencies.source_was_off_axis + [
        f"a crystal's own counts give its {name} to {form.format(error)}, so it is drawn toward its block's; a scan of "
        f"{float(f'{seconds * (error / good) ** 2:.2g}'):g} s would give {form.format(good)}"
        for name, error, good, form in limits
        if error > 1.2 * good
    ]


def doubts(found: Findings) -> list[str]:
    """What the scanner still lacks."""
    scale, texts = found.scale, []
    if not scale.has_source and scale.curve:
        texts.append(
            "a blank scan has no line at 511 keV, and these energies are not in proportion, so their scale there is "
            f"only carried on from Lu-176's lines, to {scale.error:.1%}. Calibrate with a positron source in the bore"
        )
    if not scale.lines:
        texts.append("no line below 511 keV stands out, so the energy curve is unknown; give a longer scan")
    if found.timing is None:
        texts.append("too few photons crossed the bore to measure the timing, which stays as it is; give a longer scan")
    return texts
