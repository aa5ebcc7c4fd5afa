"""From a table's column names to what they mean: a producer, and a role and a unit for each."""

from collections import Counter
from dataclasses import dataclass
from typing import Literal, NamedTuple

from ...values.errors import InputError
from ..containers.table import Table, Wanted
from ..containers.text_dialect import Vocabulary
from ..names import CRYSTAL_NAMES, UNITS, fold, split_name
from ..options import ReadOptions
from . import gate9, gate10, jpet, petsys
from .plain import PLAIN
from .producer import BY_ID, ENERGIES, EVENT, HIT, IDS, ROLES, SCAN_TRUTH, STEPS, TRUE, VERTEX, Producer, dimension

_NAMED = (gate9.HITS, gate9.SINGLES, *gate10.PRODUCERS, *jpet.PRODUCERS, petsys.SINGLES)
_OF_HITS = (*TRUE, "eventid", "runid", "threadid", *SCAN_TRUTH)
_SHAPES = {  # what a row can be: the roles that it needs, and those that it may have
    "events": (EVENT, (*TRUE, "eventid", "runid", "truekind", "truedecay")),
    "vertices": (VERTEX, ("benddeg",)),
    "hits": (HIT, _OF_HITS),
    "hits by id": (BY_ID, _OF_HITS),
}


class Claim(NamedTuple):
    name: str
    unit: str | None


Claims = dict[str, list[Claim]]  # by role


@dataclass(frozen=True)
class Column:
    name: str  # in the file
    scale: float = 1  # to mm, ps or keV


@dataclass(frozen=True)
class Layout:
    shape: str  # "events", "hits", "hits by id" or "vertices": what a row is
    columns: dict[str, Column]  # by role
    producer: Producer
    no_energies: str = ""  # the message that says which columns are absent
    ignored: tuple[str, ...] = ()  # optional columns whose length is not the table's
    took_units: bool = False  # from the options
    is_charge: bool = False  # nothing says that its energies are keV

    def wanted(self, roles: tuple[str, ...] = ()) -> Wanted:
        def kind(role: str) -> Literal["real", "time", "id"]:
            return (
                "id" if role in (*IDS, "particlename", "crystal") else "time" if dimension(role) == "time" else "real"
            )

        return {column.name: kind(role) for role, column in self.columns.items() if role in roles or not roles}


def vocabulary(options: ReadOptions, where: str) -> Vocabulary:
    """What a text table's header is told by."""
    mapped = set(map(fold, options.columns.values()))
    by_number = any(name.isdecimal() for name in mapped)

    def knows(name: str) -> bool:
        of_producer = any(fold(name) in producer.by_folded_name for producer in _NAMED)
        return of_producer or split_name(name)[0] in ROLES or (fold(name) in mapped and not fold(name).isdecimal())

    def unnamed(cells: list[str]) -> list[str] | None:
        return petsys.text_names(cells, where) or gate9.ascii_names(cells, where)

    return Vocabulary(knows, unnamed, by_number)


def _option_units(options: ReadOptions) -> dict[str, str]:
    chosen: dict[str, str] = {}
    for word in options.units.split(",") if isinstance(options.units, str) else options.units:
        kind = next((kind for kind, units in UNITS.items() if fold(word) in units), None)
        if kind is None or kind in chosen:
            raise InputError(f"units: {word!r} is unknown or its kind is given twice; try cm,ns,MeV", "units")
        chosen[kind] = fold(word)
    return chosen


def _mapped(table: Table, options: ReadOptions) -> dict[str, Claim]:
    """The columns that the user named, by name or by number."""
    by_name = {str(k + 1): name for k, name in enumerate(table.names) if name} if table.is_text else {}
    by_name |= {fold(name): name for name in reversed(table.names)}
    claims = {}
    for target, source in options.columns.items():
        role, unit = split_name(target)
        if role not in ROLES:
            raise InputError(f"columns: {target!r} is none of ours, such as x1, t1_ns, e or event_id", "columns")
        if fold(source) not in by_name:
            raise InputError(f"{table.where}: it has no column {source!r} to use as {target}", "columns")
        name = by_name[fold(source)]
        claims[role] = Claim(name, unit or split_name(name)[1])
    return claims


def _claims(table: Table, producer: Producer, mapped: dict[str, Claim]) -> Claims:
    claims: Claims = {}
    taken = {claim.name for claim in mapped.values()}
    for name in table.names:
        fixed = producer.by_folded_name and producer.by_folded_name.get(fold(name))
        role, unit = fixed or split_name(name)
        if name not in taken and (fixed or producer is PLAIN or not dimension(role)):
            claims.setdefault(role, []).append(Claim(name, unit))
    for role, claim in mapped.items():
        own_unit = producer.by_folded_name.get(fold(claim.name), (role, None))[1]
        claims[role] = [Claim(claim.name, claim.unit or own_unit)]
    if names := [name for name in CRYSTAL_NAMES if name in claims]:
        claims["crystal"] = claims[next((name for name in names if name in mapped), names[0])]
    return claims


def _spelled(role: str, producer: Producer = PLAIN) -> str:
    kind = dimension(role)
    return producer.spelling(role) or (f"{role}_{next(iter(UNITS[kind]))}" if kind else role)


def _lacking(table: Table, producer: Producer, roles: list[str]) -> str:
    names = ", ".join(_spelled(role, producer) for role in roles)
    if producer is not PLAIN:
        return f"{table.where}: it looks like {producer.name} output, but has no branch {names}"
    return f"{table.where}: no column for {names}; it has {', '.join(map(repr, table.names[:24])) or 'none'}"


def _refusal(table: Table, producer: Producer, missing: list[str]) -> InputError:
    if gate9.holds_pairs(table.names) or missing == list(EVENT[10:]):
        return InputError(f"{table.where}: no triples: it holds pairs, with columns for two hits and none for a third")
    advice = "Map a column with --column, as in --column x1_mm=PosX1"
    if producer is not PLAIN:
        advice = "Have the simulation store it"
    return InputError(f"{_lacking(table, producer, missing)}. {advice}", _spelled(missing[0], producer))


def _best_reading(table: Table, options: ReadOptions) -> tuple[Producer, str, Claims, list[str]]:
    """The producer and shape that fit, the claims, and the energy roles that are absent."""
    mapped, folded = _mapped(table, options), set(map(fold, table.names))
    readings = []
    for producer in _NAMED:
        if producer.wrote(folded):
            readings.append(
                (producer, "hits" if producer.spelling("x") else "hits by id", _claims(table, producer, mapped))
            )
    plain = _claims(table, PLAIN, mapped)
    readings += [(PLAIN, shape, plain) for shape in _SHAPES if shape != "hits by id" or "crystal" in plain]
    if all(role in plain and plain[role][0].unit for role in "xyz"):  # positions win over PETsys' names
        readings = [reading for reading in readings if reading[0] is not petsys.SINGLES]
    missing = [[role for role in _SHAPES[shape][0] if role not in claims] for _, shape, claims in readings]
    for energies_needed in (True, False):
        for reading, roles in zip(readings, missing, strict=True):
            if not roles or (not energies_needed and roles in (["e"], ["e1", "e2", "e3"])):
                return *reading, roles

    def closeness(k: int) -> tuple[bool, int]:
        found = len(_SHAPES[readings[k][1]][0]) - len(missing[k])
        return readings[k][0] is not PLAIN, found

    nearest = max(range(len(readings)), key=closeness)
    raise _refusal(table, readings[nearest][0], missing[nearest])


def _one_claim(table: Table, role: str, claims: list[Claim], length: int | None) -> Claim:
    """Of a workspace's variables, the one as long as the others wins, and then the one with a unit."""
    if len(claims) > 1 and length is not None:
        claims = [claim for claim in claims if table.lengths[claim.name] == length] or claims
        claims = [claim for claim in claims if claim.unit] or claims
    if len(claims) > 1:
        first, second = claims[0].name, claims[1].name
        raise InputError(
            f"{table.where}: columns {first!r} and {second!r} both give {role}; pick one with --column", first
        )
    return claims[0]


def _column(table: Table, role: str, claim: Claim, given_units: dict[str, str]) -> Column:
    if (kind := dimension(role)) is None:
        return Column(claim.name)
    unit = claim.unit or given_units.get(kind)
    if unit is None or unit not in UNITS[kind]:
        fault = "has no unit" if unit is None else f"has {unit!r}, which is no unit of {kind}"
        raise InputError(
            f"{table.where}: column {claim.name!r} {fault}; name it like {_spelled(role)}, or pass --units, as in "
            "--units mm,ns,MeV",
            claim.name,
        )
    return Column(claim.name, UNITS[kind][unit])


def find_layout(table: Table, options: ReadOptions) -> Layout:
    given_units = _option_units(options)
    producer, shape, claims, absent = _best_reading(table, options)
    needed = [role for role in _SHAPES[shape][0] if role not in absent]
    optional = [
        role for role in (*_SHAPES[shape][1], *((*STEPS, "member") if producer is not PLAIN else ())) if role in claims
    ]
    length, ignored = None, []
    if table.lengths:
        lengths = Counter(table.lengths[claim.name] for role in needed for claim in claims[role])
        length = lengths.most_common(1)[0][0]
        ignored = [role for role in optional if all(table.lengths[each.name] != length for each in claims[role])]
    roles = needed + [role for role in optional if role not in ignored]
    if not all(role in roles for role in TRUE):
        roles = [role for role in roles if role not in TRUE]
    chosen = {role: _one_claim(table, role, claims[role], length) for role in roles}
    is_charge = producer is petsys.SINGLES and not (chosen["e"].unit or "energy" in given_units)
    given_units |= {"energy": "kev"} if is_charge else {}
    columns = {role: _column(table, role, claim, given_units) for role, claim in chosen.items()}
    took_units = any(dimension(role) and not claim.unit for role, claim in chosen.items())
    no_energies = ""
    if absent:
        by_design = producer is not PLAIN and not any(map(producer.spelling, ENERGIES))
        no_energies = (
            f"{table.where}: {producer.name} gives no energies" if by_design else _lacking(table, producer, absent)
        )
    unused = tuple(claims[role][0].name for role in ignored)
    return Layout(shape, columns, producer, no_energies, unused, took_units, is_charge)
