"""Checks on what a caller passes in: errors for what cannot be used, and warnings about units."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from .errors import InputError
from .findings import Finding
from .scanner import LIGHT_MM_PER_PS, Scanner
from .vertices import NO_TIME

_SHAPES = {"positions_mm": (3, 3), "times_ps": (3,), "energies_kev": (3,)}
_SAMPLE, _FEWEST = 64, 16
_COARSEST_SIGMAS = 4.3  # a clock with that step widens the times by 1.6, and the vertices' error by a fifth


def on_device(array: object) -> bool:
    return type(array).__module__.split(".")[0] == "cupy"


def is_table(given: object) -> bool:
    """A pandas, Polars or Arrow table, or whatever else offers Arrow's stream of columns."""
    has_columns = hasattr(given, "columns") or hasattr(given, "schema")
    return has_columns and (hasattr(given, "__arrow_c_stream__") or hasattr(given, "iloc"))


def whole_number(name: str, value: object, low: int, high: int = 2**63 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        limits = f"from {low} to {high}" if high < 2**63 - 1 else f"of at least {low}"
        raise InputError(f"{name} must be a whole number {limits}, not {value!r}", name)
    return int(value)


def number_within(name: str, value: object, low: float, high: float, hint: str = "") -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= float(value) <= high:
        raise InputError(f"{name} must be a number from {low:g} to {high:g}{hint}, not {value}", name)
    return float(value)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}", name)
    return value


def _check_clock(times: Any) -> None:
    if times.dtype == np.uint64 and times.size and int(times.max()) >= 2**63:
        raise InputError("times_ps holds values beyond int64; subtract a common offset first", "times_ps")


def _with_gaps(times: np.ndarray) -> np.ndarray:
    """Times among which is None or pandas' NA. Integers stay exact."""
    values = [None if value is None or type(value).__name__ == "NAType" else value for value in times.flat]
    if all(value is None or (isinstance(value, numbers.Integral) and abs(int(value)) < 2**63) for value in values):
        return np.array([NO_TIME if value is None else value for value in values], np.int64).reshape(times.shape)
    if all(value is None or isinstance(value, float | np.floating) or abs(value) < 2**53 for value in values):
        return np.array(values, float).reshape(times.shape)
    return times


def _as_array(name: str, given: Any) -> Any:
    shape = _SHAPES[name]
    wanted = f"(N, {', '.join(map(str, shape))})"
    if isinstance(given, np.ma.MaskedArray) and np.ma.is_masked(given):
        if name == "times_ps" and given.dtype.kind in "iu":
            _check_clock(given.compressed())
            given = np.ma.filled(given.astype(np.int64), NO_TIME)
        else:
            given = np.ma.filled(given.astype(np.result_type(given.dtype, np.float16)), np.nan)
    try:
        array = given if on_device(given) else np.asarray(given)
        if name == "times_ps" and array.dtype == object:
            array = _with_gaps(array)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} must have the shape {wanted}, but its rows differ in length", name) from error
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must hold real numbers (integers within int64), not {array.dtype}", name)
    if array.shape == (0,):
        array = array.reshape(0, *shape)
    if array.shape[1:] != shape:
        hint = "; for one event, pass [event]" if array.shape == shape else ""
        raise InputError(f"{name} must have the shape {wanted}, not {array.shape}{hint}", name)
    return array


def event_arrays(positions_mm: Any, times_ps: Any, energies_kev: Any) -> tuple[Any, Any, Any]:
    """The three inputs as arrays of matching shapes, without copying those that already are."""
    positions, times = _as_array("positions_mm", positions_mm), _as_array("times_ps", times_ps)
    if energies_kev is None:  # as plastic gives
        energies_kev = times.astype(np.float32) * np.float32(np.nan)
    energies = _as_array("energies_kev", energies_kev)
    if not len(positions) == len(times) == len(energies):
        raise InputError(
            "positions_mm, times_ps and energies_kev must hold the same number of events, "
            f"not {len(positions)}, {len(times)} and {len(energies)}",
            "times_ps" if len(times) != len(positions) else "energies_kev",
        )
    if len({on_device(array) for array in (positions, times, energies)}) > 1:
        raise InputError("pass all three inputs as CuPy arrays, or none of them")
    _check_clock(times)
    return positions, times, energies


def _middle(values: np.ndarray) -> float:
    return float(np.sort(values, axis=None)[values.size // 2])


def unit_findings(positions: Any, times: Any, energies: Any, scanner: Scanner) -> list[Finding]:
    """Signs of a wrong unit or a coarse clock that show only across events, from an even sample."""
    if len(times) < _FEWEST:
        return []
    stride = max(1, len(times) // _SAMPLE)
    p, t, e = (a[::stride].get() if on_device(a) else a[::stride] for a in (positions, times, energies))
    with np.errstate(all="ignore"):
        p, e = p.astype(float), e.astype(float)
        lag = (t - t.min(axis=1, keepdims=True)).astype(float)
        lag[(t == NO_TIME).any(axis=1) if t.dtype == np.int64 else []] = np.nan
        usable = np.isfinite(p.sum(axis=(1, 2)) + lag.sum(axis=1) + e.sum(axis=1))
        if usable.sum() < _FEWEST:
            return []
        p, lag, e = p[usable], lag[usable], e[usable]
        radius, total = _middle(np.hypot(p[..., 0], p[..., 1])), _middle(e.sum(axis=1))
    found = []
    if not 0.15 < radius / scanner.radius_mm < 6:
        text = f"hits lie about {radius:.3g} mm from the axis, but the scanner's radius is {scanner.radius_mm:g} mm"
        found.append(Finding("wrong-positions", f"{text}: check the unit of length and the scanner"))
    if total > 2e4:
        text = f"a triple's energies sum to about {total:.3g} keV, not 1022: are they in eV?"
        found.append(Finding("wrong-energies", text))
    spread, values = _middle(lag.max(axis=1)), np.unique(lag.round(2))
    if 0 < spread * LIGHT_MM_PER_PS < 0.005 * radius or (lag.max() == 0 and np.ptp(e[:, 0]) > 50):
        text = f"a triple's times differ by only about {spread:.3g} ps"
        found.append(Finding("wrong-times", f"{text}: they look like ns or s, or are too coarse to use"))
    elif (
        len(values) > 1
        and len(np.unique(e[:, 0])) >= _FEWEST
        and (step := np.diff(values).min()) > 2 * scanner.time_sigma_ps
    ):
        text = f"times come in steps of {step:.4g} ps: too coarse for a CRT of {scanner.crt_ps:g} ps"
        is_useless = step > _COARSEST_SIGMAS * scanner.time_sigma_ps
        found.append(Finding("wrong-times" if is_useless else "coarse-times", text))
    elif spread * LIGHT_MM_PER_PS > 50 * (radius + scanner.crt_ps):
        text = f"a triple's times differ by about {spread:.3g} ps, far more than any flight: check their unit"
        found.append(Finding("wrong-times", text))
    return found
