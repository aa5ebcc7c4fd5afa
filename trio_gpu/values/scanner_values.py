"""From what a caller gives, such as a name, values or a file, to a scanner."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .curves import CURVES
from .errors import InputError
from .geometry.crystals import Crystals
from .presets import PRESETS, preset
from .scanner import FWHM, RANGES, Scanner, brief_values

ScannerLike = Scanner | str | os.PathLike[str]


def known_values(given: Mapping[str, Any]) -> dict[str, Any]:
    """With their keys in lower case."""
    values = {key.strip().lower(): value for key, value in given.items()}
    if len(values) < len(given):
        raise InputError("scanner: a key is given twice, in different letter case", "scanner")
    known = [*RANGES, *CURVES, "crystal_material", "crystals", "layout", FWHM, "preset"]
    for key in values:
        if key not in known:
            raise InputError(f"scanner: unknown key {key!r}; the keys are {', '.join(known)}", "scanner")
    return values


def from_values(given: Mapping[str, Any]) -> Scanner:
    """A scanner from named values, on top of the preset that `preset` names.

    They may come from a file's metadata or from a request, so they can name no file.
    """
    values = known_values(given)
    if not isinstance(values.get("crystals"), Crystals | Mapping | None):
        raise InputError("scanner: here crystals must hold the table itself, and cannot name a file", "scanner")
    base = brief_values(preset(str(values.pop("preset", "quadra"))))
    if FWHM in values:
        del base["energy_eta"]
    if values.get("crystals") is not None:
        base = {name: value for name, value in base.items() if name in ("crt_ps", "energy_eta")}
    elif isinstance(values.get("layout"), Mapping) and not {"sides", "angles_deg"} & values["layout"].keys():
        values["layout"] = base.get("layout", {}) | dict(values["layout"])
    return Scanner(**(base | values))


def as_scanner(scanner: ScannerLike) -> Scanner:
    """Resolve a preset's name, a scanner file's path or a `Scanner`."""
    if isinstance(scanner, Scanner):
        return scanner
    if isinstance(scanner, str) and scanner.lower() in PRESETS:
        return preset(scanner)
    if isinstance(scanner, str | os.PathLike) and os.path.isfile(scanner):
        from ..formats.scanners import read_scanner  # late import: public functions take a path for a scanner

        return read_scanner(Path(scanner))
    raise InputError(
        f"scanner {scanner!r} is not a preset ({', '.join(PRESETS)}), a TOML file, a crystal table or a Scanner",
        "scanner",
    )
