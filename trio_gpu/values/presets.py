"""The scanners that have a name."""

from .errors import InputError
from .scanner import Scanner

PRESETS = {
    "quadra": Scanner(),
    "quadra-10pct-fwhm": Scanner(energy_fwhm_at_511=0.10),
}


def scanner_name(scanner: Scanner | None) -> str:
    """A preset's name, or the values."""
    named = [f"scanner {name}" for name, known in PRESETS.items() if known == scanner]
    return named[0] if named else str(scanner or "no scanner")


def preset(name: str) -> Scanner:
    if name.lower() not in PRESETS:
        raise InputError(f"no scanner preset is called {name!r}; there are: {', '.join(PRESETS)}", "scanner")
    return PRESETS[name.lower()]
