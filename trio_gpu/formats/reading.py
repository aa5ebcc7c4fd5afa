"""A file's bytes to its sources of events, hits or vertices."""

import dataclasses
import io
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO

from ..values.account import Account
from ..values.scanner import Scanner
from ..values.scanner_values import given_or_recorded
from .containers.limits import Limits
from .containers.opening import open_tables, sniff
from .containers.table import Table
from .containers.unpacked import metered
from .options import ReadOptions
from .producers.choice import Choice, choose_tables
from .producers.layout import vocabulary
from .producers.petsird import petsird_source
from .producers.relay import is_relayed, relayed_source
from .producers.sources import Origin, Source, table_source
from .schema import checked_metadata, scanner_of
from .sidecar import read_sidecar


def _origin(table: Table, given: Scanner | None, limits: Limits) -> Origin:
    metadata = checked_metadata(table.metadata, table.where)
    values = metadata.get("scanner")
    recorded = scanner_of(values, limits) if values and (given is None or given.assumed) else None
    if recorded and "everything" in recorded.assumed and metadata.get("content") != "vertices":
        recorded = None  # only a fit has made use of the guess
    return Origin(table.where, table.name, given_or_recorded(given, recorded), metadata)


def _source(choice: Choice, given: Scanner | None, limits: Limits) -> Source:
    table, layout = choice
    options = {"units"} if layout.took_units else set[str]()
    options |= ({"decimal", "encoding", "text_ids"} if table.is_text else set()) | ({"tree"} if table.name else set())
    origin = dataclasses.replace(
        _origin(table, given, limits), no_energies=layout.no_energies, heeds=frozenset(options)
    )
    return table_source(table, layout, origin)


def table_sources(
    tables: list[Table], where: str, given: Scanner | None, options: ReadOptions, account: Account, limits: Limits
) -> list[Source]:
    return [_source(choice, given, limits) for choice in choose_tables(tables, where, options, account)]


def file_sources(
    file: IO[bytes],
    where: str,
    given: Scanner | None,
    options: ReadOptions,
    account: Account,
    limits: Limits,
    stack: ExitStack,
) -> list[Source]:
    """They stay readable until `stack` is closed. `given` takes the place of the file's own scanner."""
    if sniff(file) == "petsird":
        return [petsird_source(file, where, given, options, account)]
    tables = open_tables(file, where, options, vocabulary(options, where), account, limits, stack)
    if limits.apply:
        tables = [table if table.is_text else metered(table, limits) for table in tables]
    if len(tables) == 1 and is_relayed(tables[0]):
        plain = partial(table_sources, tables, where, given, options, account, limits)
        return [relayed_source(tables[0], _origin(tables[0], given, limits), lambda: plain()[0])]
    if len(tables) == 1 and tables[0].is_text and not isinstance(file, io.BytesIO):
        tables = [dataclasses.replace(tables[0], metadata=read_sidecar(Path(where), account))]
    return table_sources(tables, where, given, options, account, limits)
