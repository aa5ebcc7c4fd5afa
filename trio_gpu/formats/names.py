"""How a column's name gives its quantity and its unit."""

import re
import unicodedata
from functools import lru_cache

UNITS: dict[str, dict[str, float]] = {
    "length": {"mm": 1, "cm": 10, "m": 1000, "um": 1e-3},
    "time": {"ps": 1, "ns": 10**3, "us": 10**6, "ms": 10**9, "s": 10**12, "fs": 1e-3},
    "energy": {"kev": 1, "mev": 1000, "ev": 1e-3},
}
ALL_UNITS = {unit for units in UNITS.values() for unit in units}
METADATA_KEY = "trio_gpu"
CRYSTAL_NAMES = ("crystal", "crystalid", "channel", "channelid", "detector", "detectorid")  # as `split_name` gives them

_ALIASES = {"time": "t", "energy": "e", "event": "eventid", "run": "runid"}
_ALIASES |= {f"{word}{hit}": f"{word[0]}{hit}" for word in ("time", "energy") for hit in "123"}


def fold(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().lower().replace("μ", "u")


def split_name(name: str) -> tuple[str, str | None]:
    """`E1 [MeV]` gives ("e1", "mev"), and `true_x_mm` gives ("truex", "mm")."""
    return _split(name[:100])


@lru_cache(maxsize=1024)  # the service meets the same names in every request
def _split(name: str) -> tuple[str, str | None]:
    text, unit = fold(name), None
    bracketed = re.fullmatch(r"(.+?)[\s_]*[\[({]([\w\s]+)[\])}]\.?", text)
    suffixed = re.fullmatch(r"(.+?)[\s_/.,-]+([a-z]+2?)\.?", text)
    if bracketed:
        text, unit = bracketed[1], "".join(bracketed[2].split())
    elif suffixed and suffixed[2] in (*ALL_UNITS, "mm2"):
        text, unit = suffixed.groups()
    base = re.sub(r"[\s_.-]+", "", text)
    return _ALIASES.get(base, base), unit
