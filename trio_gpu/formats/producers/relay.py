"""The batches that `trio send` makes of a file in any format: its hits or triples, with all that its reader knew.

They only pass from the client to the service, and are never stored.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from ...values.account import Account
from ...values.codes import OF_THE_SCANNER
from ...values.errors import InputError
from ...values.events import TRUTH, Events
from ...values.hits import HitKind, Hits, Stage, from_columns, kind_from, kind_values, unmeasured
from ...values.stored_findings import as_stored, findings_in
from ..containers.table import Table
from ..schema import event_table
from .sources import EventSource, HitSource, Origin

KEY = "relayed"  # in the metadata
_STEP = "time_step_ps"
_POSITION = ("x_mm", "y_mm", "z_mm")  # hits with crystal ids get theirs from the scanner
_REALS = (*_POSITION, "energy_kev", "fraction_ps", "step_ps", "member", *TRUTH)
_WHOLE = ("time_ps", "run", "thread", "event", "entry", "track", "parent", "crystal_id", "true_decay")
_SMALL = ("particle", "ortho", "prompt", "not_ortho", "true_photons", "true_clean")
_TYPES: dict[str, Any] = dict.fromkeys(_REALS, np.float32) | dict.fromkeys(_WHOLE, np.int64)
_TYPES |= dict.fromkeys(_SMALL, np.uint8)


def relayed_table(block: Hits | Events) -> Any:
    if isinstance(block, Hits):
        sent = _TYPES.keys() - (_POSITION if "crystal_id" in block.labels else ())
        return pa.table({name: column for name, column in block.columns().items() if name in sent})
    table = event_table(block)
    return table if block.time_step_ps is None else table.append_column(_STEP, [block.time_step_ps])


def relayed_facts(kind: HitKind | None, raw: bool, no_energies: str, read: Account) -> dict[str, Any]:
    """`read` is the account of the reading since the batch before."""
    counts = {name: getattr(read, name) for name in ("rows_read", "rows_used", "left_out")}
    counts |= as_stored(finding for finding in read.findings if finding.code not in OF_THE_SCANNER)
    return {KEY: {"kind": kind and kind_values(kind), "raw": raw, "no_energies": no_energies, "read": counts}}


def is_relayed(table: Table) -> bool:
    text = table.metadata or ""
    return f'"{KEY}":' in (text if isinstance(text, str) else text.decode(errors="replace"))


def _account(values: dict[str, Any]) -> Account:
    account = Account(rows_read=int(np.int64(values["rows_read"])), rows_used=int(np.int64(values["rows_used"])))
    for reason, rows in list(values["left_out"].items())[:50]:
        account.leave_out(reason[:200], np.int64(rows))
    account.enter(*findings_in(values)[:200])
    return account


def _hits(batch: dict[str, Any], where: str) -> Hits:
    columns = {}
    for name, column in batch.items():
        values = np.asarray(column)
        if values.ndim != 1 or values.dtype.kind not in ("f" if name in _REALS else "iub"):
            raise InputError(f"{where}: its column {name} is not as trio send writes it", "body")
        stays = name in TRUTH or (name == "crystal_id" and values.dtype == np.int32)
        columns[name] = values if stays else values.astype(_TYPES[name], copy=False)
    return from_columns(dict.fromkeys(_POSITION, unmeasured(len(columns["time_ps"]))) | columns)


def _hit_source(table: Table, origin: Origin, kind: HitKind, read_before: Account) -> HitSource:
    needed = {"time_ps", "energy_kev", *(["crystal_id"] if kind.by_crystal_id else _POSITION)}
    needed |= {"track", "parent"} if kind.stage == Stage.TRACKED_STEPS else set()
    needed |= {"member"} if kind.in_groups else set()
    if missing := needed - set(table.names):
        raise InputError(f"{origin.where}: it lacks the column {min(missing)}", "body")

    def read(account: Account, text_ids: dict[str, int]) -> Iterator[tuple[Hits, float]]:
        account.add(read_before)
        for batch, share in table.read({name: "real" for name in table.names if name in _TYPES}, account):
            yield _hits(batch, origin.where), share

    return HitSource(origin, read, kind, None)


def _event_source(table: Table, plain: EventSource, origin: Origin, raw: bool, read_before: Account) -> EventSource:
    def read(account: Account) -> Iterator[tuple[Events, float]]:
        account.add(read_before)
        steps = table.read({_STEP: "real"}, account) if _STEP in table.names else None
        for events, share in plain.read(Account()):
            step = np.asarray(next(steps)[0][_STEP]) if steps else None
            is_usable = step is not None and step.dtype.kind in "fi" and step.shape == (len(events),)
            yield dataclasses.replace(events, time_step_ps=step if is_usable else None), share

    return EventSource(origin, read, raw)


def relayed_source(table: Table, origin: Origin, plain: Any) -> HitSource | EventSource:
    """`plain` gives the table's source as if it were any other."""
    try:
        facts = origin.metadata[KEY]
        kind, read_before = facts["kind"] and kind_from(facts["kind"]), _account(facts["read"])
        origin, raw = dataclasses.replace(origin, no_energies=str(facts["no_energies"])[:1000]), bool(facts["raw"])
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(f"{origin.where}: its trio_gpu metadata is damaged", "body") from error
    if kind:
        settled = dataclasses.replace(kind, raw=raw, may_be_singles=False, may_be_labelled=False)
        return _hit_source(table, origin, settled, read_before)
    if not isinstance(source := plain(), EventSource):
        raise InputError(f"{origin.where}: it should hold triples", "body")
    return _event_source(table, source, origin, raw, read_before)
