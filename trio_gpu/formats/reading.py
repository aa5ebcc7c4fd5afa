"""A file's bytes to its sources of events, hits or vertices."""

from contextlib import ExitStack
from typing import IO

from ..values.account import Account
from ..values.scanner import Scanner, from_values
from .containers.limits import Limits
from .containers.opening import open_tables, sniff
from .containers.table import Table
from .options import ReadOptions
from .producers.choice import Choice, choose_tables
from .producers.layout import vocabulary
from .producers.petsird import petsird_source
from .producers.sources import Origin, Source, table_source
from .schema import read_metadata


def _source(choice: Choice, given: Scanner | None) -> Source:
    table, layout = choice
    metadata = read_metadata(table)
    recorded = metadata.get("scanner")
    scanner = given or (from_values(recorded) if recorded else None)
    return table_source(table, layout, Origin(table.where, table.name, scanner, metadata, layout.no_energies))


def table_sources(
    tables: list[Table], where: str, given: Scanner | None, options: ReadOptions, account: Account
) -> list[Source]:
    return [_source(choice, given) for choice in choose_tables(tables, where, options, account)]


def file_tables(
    file: IO[bytes], where: str, options: ReadOptions, account: Account, limits: Limits, stack: ExitStack
) -> list[Table]:
    return open_tables(file, where, options, vocabulary(options, where), account, limits, stack)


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
    return table_sources(file_tables(file, where, options, account, limits, stack), where, given, options, account)
