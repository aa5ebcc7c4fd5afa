"""Which of a file's tables to read."""

import re

from ...values.account import Account
from ...values.errors import InputError
from ...values.hits import Stage
from ..containers.table import Table
from ..options import ReadOptions
from . import gate9
from .layout import Layout, find_layout

Choice = tuple[Table, Layout]


def _describe(tables: list[Table]) -> str:
    shown = [f"{t.name or '/'}" + (f" ({t.rows:,} rows)" if t.rows is not None else "") for t in tables[:12]]
    return ", ".join(shown) + (f" and {len(tables) - 12:,} more" if len(tables) > 12 else "")


def _named(tables: list[Table], tree: str, where: str) -> list[Table]:
    """That tree in every run; or else the trees of every detector whose names start with it."""
    exact = [table for table in tables if tree in (table.name, gate9.without_run(table.name))]
    named = exact or [t for t in tables if re.fullmatch(rf"{re.escape(tree)}(_.+)?", t.name, re.IGNORECASE)]
    if not named:
        raise InputError(f"{where}: it has no tree {tree!r}, only {_describe(tables)}", "tree")
    return named


def _usable(tables: list[Table], where: str, options: ReadOptions) -> list[Choice]:
    """A table that does not fit never blocks one that does."""
    usable, refusals = [], []
    for table in tables:
        try:
            usable.append((table, find_layout(table, options)))
        except InputError as error:
            refusals.append((table, error))
    if usable:
        return usable
    if len(tables) == 1:
        raise refusals[0][1]

    def telling(refusal: tuple[Table, InputError]) -> tuple[bool, bool, int]:
        table, error = refusal
        return table.rows != 0, "no column for" not in str(error), len(table.names)

    detail = f". {max(refusals, key=telling)[1]}" if refusals else ""
    held = _describe(tables) or "nothing"
    raise InputError(f"{where}: no triples: it holds no table of hits or events, only: {held}{detail}")


def _one_view(choices: list[Choice], where: str) -> list[Choice]:
    """Hits and Singles show the same decays, so never both. Steps win only with the ids that join them."""
    if len({gate9.without_run(table.name) for table, _ in choices}) == 1:
        return choices
    hits, singles = ([c for c in choices if re.match(f"{stem}(_|$)", c[0].name, re.I)] for stem in ("Hits", "Singles"))
    singles = singles or [choice for choice in choices if "single" in choice[0].name.lower()]
    stages = {layout.producer.kind(table.name, layout.columns).stage for table, layout in hits}
    if hits and (Stage.LOOSE_STEPS not in stages or len(hits) == len(choices)):
        return hits
    if singles:
        return singles
    raise InputError(
        f"{where}: several tables fit ({_describe([t for t, _ in choices])}); pick one with --tree", "tree"
    )


def choose_tables(tables: list[Table], where: str, options: ReadOptions, account: Account) -> list[Choice]:
    named = _named(tables, options.tree, where) if options.tree and len(tables) > 1 else tables
    usable = _usable(named, where, options)
    chosen = [choice for choice in usable if choice[0].rows != 0] or usable[:1]
    chosen = [choice for choice in chosen if not choice[1].no_energies] or chosen
    if not options.tree:
        chosen = _one_view(chosen, where)
    read = [table for table, _ in chosen]
    if others := [table for table in tables if table.name and not any(table is each for each in read)]:
        account.note(f"{where}: read {_describe(read)}, and not {_describe(others)}; --tree chooses")
    for table, layout in chosen:
        for name in layout.ignored:
            account.find(
                "unused-column", f"{table.where}: {name!r} was not used, as its length is not that of the other columns"
            )
    return chosen
