"""The scanner: its resolutions and its cylinder of crystals."""

import math
import numbers
import os
import tomllib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from .encoding import decode
from .errors import InputError

LIGHT_MM_PER_PS = 0.299792458
ELECTRON_KEV = 510.99895
FWHM_PER_SIGMA = 2 * math.sqrt(2 * math.log(2))

# Wide enough for any detector, and narrow enough for float32 and to catch a wrong unit.
RANGES: dict[str, tuple[float, float]] = {
    "crt_ps": (1, 1e6),
    "energy_eta": (0.01, 100),
    "radius_mm": (5, 1e4),
    "crystal_depth_mm": (0.01, 1e3),
    "length_mm": (1, 1e5),
    "rings": (1, 1e6),
    "crystals_per_ring": (3, 1e6),
}
_FWHM = "energy_fwhm_at_511"


def _check(name: str, value: object, low: float, high: float, hint: str = "") -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= float(value) <= high:
        raise InputError(f"scanner: {name} must be a number from {low:g} to {high:g}{hint}, not {value!r}", name)


@dataclass(frozen=True, init=False)
class Scanner:
    """A cylindrical scanner around the z axis. What is left out is the Quadra's value.

    `crt_ps` is the coincidence resolving time (FWHM), and `radius_mm` reaches the crystals' front.
    An energy E has the standard deviation `energy_eta * sqrt(E)`, in keV. In its place,
    `energy_fwhm_at_511` takes a data sheet's figure as a fraction: 0.10 for 10% FWHM.
    """

    crt_ps: float
    energy_eta: float
    radius_mm: float
    crystal_depth_mm: float
    length_mm: float
    rings: int
    crystals_per_ring: int

    def __init__(
        self,
        crt_ps: float = 214,
        energy_eta: float | None = None,
        radius_mm: float = 410,
        crystal_depth_mm: float = 20,
        length_mm: float = 1060,
        rings: int = 320,
        crystals_per_ring: int = 760,
        *,
        energy_fwhm_at_511: float | None = None,
    ) -> None:
        if energy_fwhm_at_511 is not None:
            if energy_eta is not None:
                raise InputError(f"scanner: give energy_eta or {_FWHM}, not both", _FWHM)
            _check(_FWHM, energy_fwhm_at_511, 0.0011, 1, " (a fraction: 0.10 for 10%)")
            energy_eta = energy_fwhm_at_511 * math.sqrt(511) / FWHM_PER_SIGMA
        eta = 2.25 if energy_eta is None else energy_eta
        values = (crt_ps, eta, radius_mm, crystal_depth_mm, length_mm, rings, crystals_per_ring)
        for field, value in zip(fields(self), values, strict=True):
            _check(field.name, value, *RANGES[field.name])
            if field.type is int and value != int(value):
                raise InputError(f"scanner: {field.name} must be a whole number, not {value!r}", field.name)
            object.__setattr__(self, field.name, int(value) if field.type is int else float(value))

    @property
    def time_sigma_ps(self) -> float:
        """Standard deviation of one hit's time, with the paper's 2.35."""
        return self.crt_ps / (math.sqrt(2) * 2.35)


PRESETS = {
    "quadra": Scanner(),
    "quadra-10pct-fwhm": Scanner(energy_fwhm_at_511=0.10),
}
ScannerLike = Scanner | str | os.PathLike[str]


def preset(name: str) -> Scanner:
    if name.lower() not in PRESETS:
        raise InputError(f"no scanner preset is called {name!r}; there are: {', '.join(PRESETS)}", "scanner")
    return PRESETS[name.lower()]


def from_values(given: Mapping[str, Any]) -> Scanner:
    """A scanner from named values, on top of the preset that `preset` names."""
    values = {key.strip().lower(): value for key, value in given.items()}
    if len(values) < len(given):
        raise InputError("scanner: a key is given twice, in different letter case", "scanner")
    known = [*RANGES, _FWHM, "preset"]
    for key in values:
        if key not in known:
            raise InputError(f"scanner: unknown key {key!r}; the keys are {', '.join(known)}", "scanner")
    base = asdict(preset(str(values.pop("preset", "quadra"))))
    if _FWHM in values:
        del base["energy_eta"]
    return Scanner(**(base | values))


def _from_toml(path: Path) -> Scanner:
    try:
        values = tomllib.loads(decode(path.read_bytes()).replace("\r\n", "\n").replace("\r", "\n"))
        if [key.lower() for key in values] == ["scanner"] and isinstance(table := next(iter(values.values())), dict):
            values = table
        if not values:
            raise InputError("it holds no scanner values")
        return from_values(values)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}; write lines like crt_ps = 214.5", "scanner") from error
    except InputError as error:
        raise InputError(f"{path}: {error}", "scanner") from error


def as_scanner(scanner: ScannerLike) -> Scanner:
    """Resolve a preset's name, a TOML path or a `Scanner`."""
    if isinstance(scanner, Scanner):
        return scanner
    if isinstance(scanner, str) and scanner.lower() in PRESETS:
        return preset(scanner)
    if isinstance(scanner, str | os.PathLike) and os.path.isfile(scanner):
        return _from_toml(Path(scanner))
    raise InputError(f"scanner {scanner!r} is not a preset ({', '.join(PRESETS)}), a TOML file or a Scanner", "scanner")
