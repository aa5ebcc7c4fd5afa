"""From what a caller gives, such as a name, values or a file, to a scanner."""

import copy
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .curves import CURVES
from .errors import InputError
from .findings import Finding
from .geometry.crystals import Crystals
from .presets import PRESETS, preset
from .scanner import FWHM, RANGES, Scanner, brief_values

ScannerLike = Scanner | str | os.PathLike[str]


def known_values(given: Mapping[str, Any]) -> dict[str, Any]:
    """With their keys in lower case."""
    values = {key.strip().lower(): value for key, value in given.items()}
    if len(values) < len(given):
        raise InputError("scanner: a key is given twice, in different letter case", "scanner")
    known = [*RANGES, *CURVES, "crystal_material", "crystals", "layout", FWHM, "preset", "assumed"]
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


def assuming(scanner: Scanner, names: Sequence[str]) -> Scanner:
    """Return the same scanner with these values marked as assumed, and no others. Its geometry is not built again."""
    if tuple(names) == scanner.assumed:
        return scanner
    marked = copy.copy(scanner)
    vars(marked)["assumed"] = tuple(names)
    return marked


DEFAULT_SCANNER = assuming(PRESETS["quadra"], ["everything"])


def given_or_recorded(given: Scanner | None, recorded: Scanner | None) -> Scanner | None:
    """Return the given one. If the input records the very same, as a simulation does, that settles what it assumes."""
    return recorded if given is None or (given.assumed and given == recorded and not recorded.assumed) else given


def assumptions(scanner: Scanner) -> list[Finding]:
    """Return a finding if nobody has stated the scanner, or its resolutions."""
    if "everything" in scanner.assumed:
        text = "the input records no scanner, and none was given, so the preset quadra stands in"
        return [Finding("no-scanner", text, "name yours with --scanner")]
    if scanner.assumed:
        text = f"the scanner's file states no {' and no '.join(scanner.assumed)}, so the preset quadra's stand in"
        advice = "set crt_ps and energy_fwhm_at_511 in its TOML file, or run trio calibrate"
        return [Finding("no-resolutions", text, advice, {"assumed": list(scanner.assumed)})]
    return []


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
