"""Our own crystal table, in any container."""

import numpy as np
import pyarrow as pa

from ...values.account import Account
from ...values.errors import InputError
from ...values.geometry.crystals import CENTRE, COLUMNS, IDS, MOST_CRYSTALS
from ..containers.table import Column, Table
from ..containers.text_dialect import Vocabulary
from ..names import CRYSTAL_NAMES, UNITS, split_name
from ..producers.columns import as_ids, as_reals, rounds_ids
from .source import Described

_NAMES = {split_name(name)[0]: name for name in COLUMNS} | {"blockid": "block", "timeoffset": "offset_ps"}
_NAMES |= dict.fromkeys((*CRYSTAL_NAMES, "id"), "crystal")
VOCABULARY = Vocabulary(lambda name: split_name(name)[0] in _NAMES, lambda _: None, by_number=False)


def _claims(table: Table) -> dict[str, str]:
    """The table's name for each of our columns. Of several kinds of id, `crystal` wins."""
    bases = [split_name(name)[0] for name in table.names]
    claims: dict[str, str] = {}
    for base, ours in _NAMES.items():
        theirs = [name for name, each in zip(table.names, bases, strict=True) if each == base]
        if len(theirs) > 1:
            raise InputError(f"{table.where}: columns {theirs[0]!r} and {theirs[1]!r} both give {ours}", "scanner")
        if theirs:
            claims.setdefault(ours, theirs[0])
    return claims


def is_crystal_table(table: Table) -> bool:
    return {"crystal", *CENTRE} <= _claims(table).keys()


def _scale(ours: str, theirs: str, where: str, notes: list[str]) -> float:
    units, unit = UNITS["length" if ours.endswith("_mm") else "time"], split_name(theirs)[1]
    if not ours.endswith(("_mm", "_ps")):
        return 1
    if unit is None and ours.endswith("_mm"):  # a wrong unit of length shows in the crystals' pitch
        notes.append("lengths whose columns name no unit were taken as mm")
        return 1
    if unit not in units:
        raise InputError(f"{where}: column {theirs!r} needs a unit in its name, as in {ours}", "scanner")
    return units[unit]


def _whole(column: Column, where: str, rows_before: int, names: dict[str, int] | None) -> np.ndarray:
    """Ids. With `names`, they may be text, which is numbered there."""
    if rounds_ids(column, where):
        raise InputError(f"{where} holds ids as floats too large to be exact", "scanner")
    ids = as_ids(column, where)
    if isinstance(ids, np.ndarray):
        return ids.astype(np.int64)
    cells = ids.to_pylist()
    if names is not None and None not in cells:
        return np.array([names.setdefault(cell, len(names)) for cell in cells], np.int64)
    try:
        if not ids.null_count:
            return ids.cast(pa.int64()).to_numpy()  # such as 007
    except pa.ArrowInvalid:
        pass
    row = next((k for k, cell in enumerate(cells) if not str(cell).removeprefix("-").isdecimal()), 0)
    raise InputError(
        f"{where}: row {rows_before + row + 1} must hold a whole number, not {cells[row]!r:.40}", "scanner"
    )


def from_table(table: Table) -> Described:
    claims, account, notes = _claims(table), Account(), list[str]()
    if lacking := [name for name in ("crystal", *CENTRE) if name not in claims]:
        raise InputError(
            f"{table.where}: a crystal table needs the columns crystal, x_mm, y_mm and z_mm, but it has no "
            f"{', '.join(lacking)}; it has {', '.join(map(repr, table.names[:24]))}",
            "scanner",
        )
    scales = {ours: _scale(ours, theirs, table.where, notes) for ours, theirs in claims.items()}
    parts: dict[str, list[np.ndarray]] = {ours: [np.empty(0, np.int64 if ours in IDS else "f4")] for ours in claims}
    rows, block_names = 0, dict[str, int]()
    for batch, _ in table.read({theirs: "id" if ours in IDS else "real" for ours, theirs in claims.items()}, account):
        for ours, theirs in claims.items():
            where = f"{table.where}: column {theirs!r}"
            if ours in IDS:
                parts[ours].append(_whole(batch[theirs], where, rows, block_names if ours == "block" else None))
            else:
                parts[ours].append(as_reals(batch[theirs], where) * scales[ours])
        if (rows := rows + len(parts["crystal"][-1])) > MOST_CRYSTALS:
            break
    notes += [f"{count:,} rows were left out: {reason}" for reason, count in account.left_out.items()]
    return Described(
        {ours: np.concatenate(each) for ours, each in parts.items()}, list(dict.fromkeys(notes + account.notes))
    )
