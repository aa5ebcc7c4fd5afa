"""GATE 10's digitizer output, in Geant4's mm, ns and MeV.

The user names each tree and chooses its branches, so any id may be absent, and only a tree's name
tells steps from singles.
"""

from collections.abc import Collection

from ...values.hits import HitKind
from .producer import HIT, TRUE, Producer, steps_kind, vector

_JOINING = {"eventid": "EventID", "trackid": "TrackID", "parentid": "ParentID"}


def _kind(table: str, roles: Collection[str]) -> HitKind:
    if "single" in table.lower():
        return HitKind(has_ids="eventid" in roles)
    return steps_kind(roles, _JOINING, may_be_singles="hit" not in table.lower())


def _producer(position: str) -> Producer:
    measured = {"GlobalTime": ("t", "ns"), "TotalEnergyDeposit": ("e", "mev"), "PDGCode": ("pdg", None)}
    return Producer("GATE 10", {**vector(position, HIT), **measured, **vector("EventPosition_", TRUE)}, _kind)


PRODUCERS = (_producer("PostPosition_"), _producer("Position_"))  # two names for the end of a step
