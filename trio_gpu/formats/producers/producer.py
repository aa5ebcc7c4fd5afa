"""What each producer's module says of its tables, and the roles that a column can play."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from ...values.hits import HitKind, Stage
from ..names import CRYSTAL_NAMES, fold

HIT = ("x", "y", "z", "t", "e")
EVENT = tuple(f"{quantity}{hit}" for hit in "123" for quantity in HIT)
ENERGIES = ("e", "e1", "e2", "e3")
TRUE = ("truex", "truey", "truez")
COVARIANCE = ("covxx", "covxy", "covxz", "covyy", "covyz", "covzz")
VERTEX = ("x", "y", "z", "chi2", "status", *COVARIANCE)
IDS = ("eventid", "runid", "threadid", "truekind", "truedecay")
SCAN_TRUTH = ("truedecay", "truephotons", "trueclean")
STEPS = ("trackid", "parentid", "pdg", "particlename", "gammatype", "sourcetype")
BY_ID = ("crystal", "t", "e")
ROLES = {*CRYSTAL_NAMES, *HIT, *EVENT, *TRUE, *VERTEX, *IDS, *SCAN_TRUTH, *STEPS, "benddeg"}


def dimension(role: str) -> str | None:
    if role in TRUE:
        return "length"
    return {"t": "time", "e": "energy"}.get(role[0], "length") if role in HIT or role in EVENT else None


@dataclass(frozen=True)
class Producer:
    """A program whose columns have fixed names and units."""

    name: str
    columns: Mapping[str, tuple[str, str | None]]  # by its own spelling: the role and the unit
    kind: Callable[[str, Collection[str]], HitKind]  # from the table's name and the roles that it has
    labels: Callable[[Mapping[str, np.ndarray]], dict[str, np.ndarray]] = lambda _: {}  # from gammatype, sourcetype
    text_digits: int = 0  # of a time, if its text output may round them
    marks: tuple[str, ...] = ()  # the columns that it is known by; by default its x
    by_folded_name: Mapping[str, tuple[str, str | None]] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "by_folded_name", {fold(name): claim for name, claim in self.columns.items()})

    def wrote(self, folded_names: Collection[str]) -> bool:
        return all(fold(name) in folded_names for name in self.marks or [self.spelling("x") or ""])

    def spelling(self, role: str) -> str | None:
        return next((name for name, (mine, _) in self.columns.items() if mine == role), None)


def vector(prefix: str, roles: tuple[str, ...], unit: str = "mm") -> dict[str, tuple[str, str | None]]:
    """The three columns prefixX, prefixY and prefixZ."""
    return {prefix + axis: (role, unit) for axis, role in zip("XYZ", roles, strict=False)}


def steps_kind(roles: Collection[str], branches: Mapping[str, str], may_be_singles: bool = False) -> HitKind:
    """Geant4 steps. `branches` spells the three ids that join them into photons."""
    missing = ", ".join(name for role, name in branches.items() if role not in roles)
    return HitKind(
        Stage.LOOSE_STEPS if missing else Stage.TRACKED_STEPS,
        has_ids="eventid" in roles,
        unblurred=not (may_be_singles and missing),
        missing_ids=missing,
        may_be_singles=may_be_singles,
    )
