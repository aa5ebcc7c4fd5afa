"""PETsys TOFPET2's singles: a time in ps, an energy that is not in keV, and a channel.

In its files of groups, `mh_j` numbers the channels that shared one photon.
"""

import re

from ...values.errors import InputError
from ...values.hits import HitKind
from ..containers.ldat import PETSYS_PAIRS
from .producer import Producer

SINGLES = Producer(
    "PETsys",
    {"time": ("t", "ps"), "energy": ("e", None), "channelID": ("crystal", None), "mh_j": ("member", None)},
    lambda table, roles: HitKind(in_groups="member" in roles),
    marks=("time", "energy", "channelID"),
)
_HIT = r"-?\d+ -?(\d+\.\d{6}|nan|inf) \d+"


def text_names(cells: list[str], where: str) -> list[str] | None:
    """The columns of a row of its text, which has no header. None for any other text."""
    row = " ".join(cells[:12])
    if re.fullmatch(rf"\d+ \d+ {_HIT} \d+ \d+ {_HIT}", row):
        raise InputError(f"{where}: {PETSYS_PAIRS}")
    found = re.fullmatch(rf"(\d+ \d+ )?{_HIT}", row)
    return found and ["mh_n", "mh_j"] * bool(found[1]) + ["time", "energy", "channelID"]
