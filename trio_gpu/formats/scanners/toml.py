"""Our own scanner file."""

import json
import re
import tomllib
from collections.abc import Sequence
from typing import Any

from ...values.errors import InputError, TooLargeError
from ...values.geometry.layout import Layout
from ...values.scanner import Scanner, brief_values, implied_names
from ...values.scanner_values import known_values
from .source import ScannerFile

_MOST_UPLOADED_BYTES = 16_384
_MEASURED = {"radius_mm": 0.05, "length_mm": 0.05}  # and the share by which a stated value may be off


def is_toml(text: str) -> bool:
    """Excel's line sep=; begins a table."""
    return not text.strip() or bool(re.search(r"(?m)^\s*((?!\"?sep=)[\w\"'.]+\s*=|\[\w+\])", text))


def values_in(file: ScannerFile) -> dict[str, Any]:
    if file.limits.apply and len(file.read(_MOST_UPLOADED_BYTES + 1)) > _MOST_UPLOADED_BYTES:
        raise TooLargeError("this is too long for a scanner's TOML file")
    try:
        values = tomllib.loads(file.text())
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        advice = 'write lines like crt_ps = 214.5, or crystals = "tables/crystals.csv"'
        raise InputError(f"not valid TOML: {error}; {advice}") from error
    if key := next((key for key in values if key.lower() == "scanner" and isinstance(values[key], dict)), None):
        values = values.pop(key) | values
    if not values:
        raise InputError("it holds no scanner values")
    return known_values(values)


def check_implied(values: dict[str, Any], scanner: Scanner) -> None:
    """A length or a radius that the crystals contradict must not pass unnoticed."""
    for name, share in _MEASURED.items():
        own = getattr(scanner, name)
        if name in values and name in implied_names(scanner) and abs(values[name] - own) > share * own:
            raise InputError(f"{name} is {values[name]:g}, but its crystals give {own:g}; leave it out")


def toml_text(scanner: Scanner, table_name: str, comments: Sequence[str] = ()) -> str:
    """A crystal table is only named."""
    values: dict[str, Any] = brief_values(scanner) | ({"crystals": table_name} if scanner.crystals else {})
    layout = {name: value for name, value in values.pop("layout", {}).items() if value != getattr(Layout, name)}
    top, below = (
        [f"{name} = {json.dumps(value, ensure_ascii=False)}" for name, value in each.items()]
        for each in (values, layout)
    )
    remarks = ["# " + "".join(letter if letter.isprintable() else " " for letter in text) for text in comments]
    return "\n".join([*remarks, *top, *["", "[layout]", *below] * bool(below), ""])
