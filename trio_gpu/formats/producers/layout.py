"""From a table's column names to what they mean: a role and a unit for each."""

import re
import unicodedata
from dataclasses import dataclass

from ...values.errors import InputError
from ..containers.table import Table
from ..options import ReadOptions

UNITS: dict[str, dict[str, float]] = {
    "length": {"mm": 1, "cm": 10, "m": 1000, "um": 1e-3},
    "time": {"ps": 1, "ns": 10**3, "us": 10**6, "ms": 10**9, "s": 10**12, "fs": 1e-3},
    "energy": {"kev": 1, "mev": 1000, "ev": 1e-3},
}
ALL_UNITS = {unit for units in UNITS.values() for unit in units}
HIT = ("x", "y", "z", "t", "e")
EVENT = tuple(f"{quantity}{hit}" for hit in "123" for quantity in HIT)
TRUE = ("truex", "truey", "truez")
COVARIANCE = ("covxx", "covxy", "covxz", "covyy", "covyz", "covzz")
VERTEX = ("x", "y", "z", "chi2", "status", *COVARIANCE)
IDS = ("eventid", "runid", "threadid", "truekind")
STEPS = ("trackid", "parentid", "pdg", "particlename", "gammatype", "sourcetype")

_ALIASES = {"time": "t", "energy": "e", "event": "eventid", "run": "runid", "pdgencoding": "pdg", "pdgcode": "pdg"}
_ALIASES |= {f"{word}{hit}": f"{word[0]}{hit}" for word in ("time", "energy") for hit in "123"}
_ROLES = {*HIT, *EVENT, *TRUE, *VERTEX, *IDS, *STEPS}


def _gate(position: str, time: str, time_unit: str, energy: str, truth: str) -> dict[str, tuple[str, str]]:
    names = {f"{position}{axis}": (axis, "mm") for axis in "xyz"}
    names |= {f"{truth}{axis}": (f"true{axis}", "mm") for axis in "xyz"}
    return names | {time: ("t", time_unit), energy: ("e", "mev")}


# Each producer's fixed names and units. The truth is optional.
_PRODUCERS = (
    ("GATE 9 Hits", _gate("pos", "time", "s", "edep", "sourcepos")),
    ("GATE 9 Singles", _gate("globalpos", "time", "s", "energy", "sourcepos")),
    ("GATE 10", _gate("postposition_", "globaltime", "ns", "totalenergydeposit", "eventposition_")),
    ("GATE 10", _gate("position_", "globaltime", "ns", "totalenergydeposit", "eventposition_")),
)


@dataclass(frozen=True)
class Column:
    name: str  # in the file
    scale: float = 1  # to mm, ps or keV


@dataclass(frozen=True)
class Layout:
    shape: str  # "events", "hits" or "vertices": what a row is
    columns: dict[str, Column]  # by role
    producer: str = ""

    def wanted(self) -> dict[str, str]:
        kinds = {role: "id" if role in (*IDS, "particlename") else "real" for role in self.columns}
        kinds |= {role: "time" for role in self.columns if dimension(role) == "time"}
        return {self.columns[role].name: kind for role, kind in kinds.items()}


class NoLayoutError(InputError):
    """The table's columns are not those of events."""


def dimension(role: str) -> str | None:
    if role in TRUE:
        return "length"
    return {"t": "time", "e": "energy"}.get(role[0], "length") if role in HIT or role in EVENT else None


def fold(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().lower().replace("μ", "u")


def split_name(name: str) -> tuple[str, str | None]:
    """`E1 [MeV]` gives ("e1", "mev"), and `true_x_mm` gives ("truex", "mm")."""
    text, unit = fold(name[:100]), None
    bracketed = re.fullmatch(r"(.+?)[\s_]*[\[({]([\w\s]+)[\])}]\.?", text)
    suffixed = re.fullmatch(r"(.+?)[\s_/.,-]+([a-z]+2?)\.?", text)
    if bracketed:
        text, unit = bracketed[1], "".join(bracketed[2].split())
    elif suffixed and suffixed[2] in (*ALL_UNITS, "mm2"):
        text, unit = suffixed.groups()
    base = re.sub(r"[\s_.-]+", "", text)
    return _ALIASES.get(base, base), unit


def recognised(name: str, options: ReadOptions) -> bool:
    mapped = fold(name) in map(fold, options.columns.values())
    return mapped or split_name(name)[0] in _ROLES or any(fold(name) in names for _, names in _PRODUCERS)


def _option_units(options: ReadOptions) -> dict[str, str]:
    chosen: dict[str, str] = {}
    for word in options.units.split(",") if isinstance(options.units, str) else options.units:
        kind = next((kind for kind, units in UNITS.items() if fold(word) in units), None)
        if kind is None or kind in chosen:
            raise InputError(f"units: {word!r} is unknown or its kind is given twice; try cm,ns,MeV", "units")
        chosen[kind] = fold(word)
    return chosen


def _candidates(table: Table, options: ReadOptions) -> tuple[str, dict[str, list[tuple[str, str | None]]]]:
    """The producer, and for each role the columns that claim it, with the unit that each states."""
    folded = [fold(name) for name in table.names]
    producer, fixed = next(
        (each for each in _PRODUCERS if all(name in folded for name in each[1] if each[1][name][0] not in TRUE)),
        ("", {}),
    )
    claims: dict[str, list[tuple[str, str | None]]] = {}
    for name, key in zip(table.names, folded, strict=True):
        role, unit = fixed.get(key) or split_name(name)
        if key not in map(fold, options.columns.values()) and (key in fixed or not producer or not dimension(role)):
            claims.setdefault(role, []).append((name, unit))
    for target, source in options.columns.items():
        role, unit = split_name(target)
        if role not in _ROLES:
            raise InputError(f"columns: {target!r} is none of ours, such as x1, t1_ns, e or event_id", "columns")
        if fold(source) not in folded:
            raise NoLayoutError(f"{table.where}: it has no column {source!r} to use as {target}", "columns")
        claims[role] = [(table.names[folded.index(fold(source))], unit or split_name(source)[1])]
    return producer, claims


def _spelled(role: str) -> str:
    kind = dimension(role)
    return f"{role}_{next(iter(UNITS[kind]))}" if kind else role


def find_layout(table: Table, options: ReadOptions) -> Layout:
    producer, claims = _candidates(table, options)
    shapes = {
        "events": (EVENT, (*TRUE, "eventid", "runid", "truekind")),
        "vertices": (VERTEX, ()),
        "hits": (HIT, (*TRUE, *IDS[:3], *(STEPS if producer else ()))),
    }
    shape = next((shape for shape, (needed, _) in shapes.items() if all(role in claims for role in needed)), None)
    if shape is None:
        nearest = max((needed for needed, _ in shapes.values()), key=lambda roles: sum(r in claims for r in roles))
        missing = [_spelled(role) for role in nearest if role not in claims]
        raise NoLayoutError(
            f"{table.where}: no column for {', '.join(missing)}; it has {', '.join(map(repr, table.names[:24]))}. "
            "Map a column with --column, as in --column x1_mm=PosX1",
            missing[0],
        )
    needed, optional = shapes[shape]
    roles = [role for role in (*needed, *optional) if role in claims]
    if not all(role in claims for role in TRUE):
        roles = [role for role in roles if role not in TRUE]
    columns, given = {}, _option_units(options)
    for role in roles:
        (name, unit), *rivals = claims[role]
        if rivals:
            raise InputError(
                f"{table.where}: columns {name!r} and {rivals[0][0]!r} both give {role}; pick one with --column", name
            )
        if (kind := dimension(role)) is None:
            columns[role] = Column(name)
            continue
        unit = unit or given.get(kind)
        if unit not in UNITS[kind]:
            fault = "has no unit" if unit is None else f"has {unit!r}, which is no unit of {kind}"
            raise InputError(
                f"{table.where}: column {name!r} {fault}; name it like {_spelled(role)}, or pass --units, as in "
                "--units mm,ns,MeV",
                name,
            )
        columns[role] = Column(name, UNITS[kind][unit])
    return Layout(shape, columns, producer)
