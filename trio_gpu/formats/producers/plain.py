"""Tables whose names state their own units, such as x_mm or `E1 [MeV]`. Ours are among them."""

from collections.abc import Collection

from ...values.hits import HitKind
from .producer import Producer


def _kind(table: str, roles: Collection[str]) -> HitKind:
    """Whoever gave the hits ids has already chosen them."""
    return HitKind(has_ids="eventid" in roles, raw="eventid" not in roles)


PLAIN = Producer("", {}, _kind)
