"""From what a caller gives, such as a name, values or a file, to a scanner."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .encoding import decode
from .errors import InputError
from .presets import PRESETS, preset
from .scanner import FWHM, RANGES, Scanner, brief_values

ScannerLike = Scanner | str | os.PathLike[str]


def from_values(given: Mapping[str, Any]) -> Scanner:
    """A scanner from named values, on top of the preset that `preset` names."""
    values = {key.strip().lower(): value for key, value in given.items()}
    if len(values) < len(given):
        raise InputError("scanner: a key is given twice, in different letter case", "scanner")
    known = [*RANGES, "crystal_material", FWHM, "preset"]
    for key in values:
        if key not in known:
            raise InputError(f"scanner: unknown key {key!r}; the keys are {', '.join(known)}", "scanner")
    base = brief_values(preset(str(values.pop("preset", "quadra"))))
    if FWHM in values:
        del base["energy_eta"]
    return Scanner(**(base | values))


def from_toml(data: bytes, path: str) -> Scanner:
    try:
        values = tomllib.loads(decode(data).replace("\r\n", "\n").replace("\r", "\n"))
        if [key.lower() for key in values] == ["scanner"] and isinstance(table := next(iter(values.values())), dict):
            values = table
        if not values:
            raise InputError("it holds no scanner values")
        return from_values(values)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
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
        return from_toml(Path(scanner).read_bytes(), str(scanner))
    raise InputError(f"scanner {scanner!r} is not a preset ({', '.join(PRESETS)}), a TOML file or a Scanner", "scanner")
