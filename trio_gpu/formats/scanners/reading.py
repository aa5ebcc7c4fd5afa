"""Recognise a scanner's file by its content, and make its crystals or the whole scanner."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from ...values.account import Account
from ...values.checks import is_table
from ...values.curves import CURVES
from ...values.errors import InputError
from ...values.geometry.building import Given, crystals_from
from ...values.geometry.crystals import Crystals
from ...values.scanner import FWHM, Scanner, checked_value
from ...values.scanner_values import assuming, from_values
from ..containers.arrow import memory_table
from ..containers.opening import open_tables, sniff
from ..containers.unpacked import metered
from ..options import ReadOptions
from ..schema import checked_metadata, scanner_of
from . import castor, channel_maps, gate10, petsird, table, toml, yrt
from .source import Described, ScannerFile

_HEAD_BYTES = 1 << 14
_LACKING = {"crt_ps": "resolutions", "crystal_material": "material"}


_watchers: ContextVar[list[Path] | None] = ContextVar("files_read", default=None)


@contextmanager
def files_read() -> Iterator[list[Path]]:
    """Gathers the scanner files that are opened meanwhile, so that no output overwrites one."""
    paths: list[Path] = []
    token = _watchers.set(paths)
    try:
        yield paths
    finally:
        _watchers.reset(token)


@contextmanager
def _opened(path: Path) -> Iterator[ScannerFile]:
    with ExitStack() as stack:

        def opened(path: Path) -> ScannerFile:
            def beside(name: str) -> ScannerFile | None:
                other = path.parent / name
                return opened(other) if os.path.isfile(other) else None

            if (watcher := _watchers.get()) is not None:
                watcher.append(path)
            return ScannerFile(str(path), stack.enter_context(path.open("rb")), beside)

        yield opened(path)


def _from_json(file: ScannerFile) -> Described | Scanner | None:
    """None for a table."""
    try:
        values = json.loads(file.text())
    except (ValueError, RecursionError) as error:
        raise file.refusal(f"not valid JSON: {error}") from error
    keys = values.keys() if isinstance(values, dict) else set()
    if "unique_volume_id" in keys:
        return gate10.from_json(file, values)
    if {"detsPerRing", "scannerRadius"} & keys:
        return yrt.from_json(file, values)
    if "format_version" in keys:
        return scanner_of(checked_metadata(file.text(), file.name)["scanner"], file.limits)
    has_columns = any(isinstance(values[key], list) for key in keys - {*CURVES, "assumed"})
    return scanner_of(values, file.limits) if keys and not has_columns else None


def _from_tables(file: ScannerFile) -> Described | Scanner:
    """A crystal table, or the scanner that one of our outputs records."""
    with ExitStack() as stack:
        tables = open_tables(file.content, file.name, ReadOptions(), table.VOCABULARY, Account(), file.limits, stack)
        if not tables:
            raise file.refusal("it holds no table")
        if tables[0].metadata and len(tables[0].metadata) > 2:
            return scanner_of(checked_metadata(tables[0].metadata, file.name)["scanner"], file.limits)
        chosen = next(filter(table.is_crystal_table, tables), tables[0])
        return table.from_table(metered(chosen, file.limits) if file.limits.apply and not chosen.is_text else chosen)


def _content(file: ScannerFile) -> Described | Scanner:
    if file.ending in castor.HEADER_OF:
        return castor.from_table(file)
    container = sniff(file.content)
    if container == "petsird":
        return petsird.from_file(file)
    if container == "json" and (found := _from_json(file)):
        return found
    if container == "text" and castor.is_castor(file.text(_HEAD_BYTES)):
        return castor.from_text(file)
    if container == "text" and channel_maps.is_channel_map(file.text(_HEAD_BYTES)):
        return channel_maps.from_text(file)
    return _from_tables(file)


def _crystals(found: Described, given: Given, where: str) -> Crystals:
    return crystals_from(found.columns, given, where, found.notes, found.values.get("crystal_material", ""))


def crystals_in(file: ScannerFile, given: Given) -> Crystals:
    found = _content(file)
    if isinstance(found, Scanner):
        found = Described(found.geometry.as_table())
    return _crystals(found, given, file.name)


def read_crystals(source: Any, given: Given) -> Crystals:
    """From a path, or a pandas, Polars or Arrow table."""
    if is_table(source):
        return _crystals(table.from_table(memory_table(source, "the crystal table")), given, "the crystal table")
    if not (isinstance(source, str | os.PathLike) and os.path.isfile(source)):
        raise InputError(f"scanner: crystals must be a table or an existing file, not {source!r:.200}", "scanner")
    with _opened(Path(source)) as file:
        return crystals_in(file, given)


def _unstated(values: dict[str, Any]) -> list[str]:
    stated = set(values) | ({"energy_eta"} if FWHM in values else set())
    return [name for name in ("crt_ps", "energy_eta") if name not in stated]


def _from_toml(file: ScannerFile) -> Scanner:
    values = toml.values_in(file)
    if (name := values.get("crystals")) is not None:
        if not isinstance(name, str):
            raise InputError('crystals must name a file, as in crystals = "crystals.csv"')
        if (source := file.beside(name)) is None:
            raise InputError(f"its crystals, {name!r}, are not found; the path is taken from this file's folder")
        keys = [f"crystal_{each}" if each.endswith("_mm") else each for each in Given._fields]
        given = [None if key not in values else checked_value(key, values.pop(key)) for key in keys]
        values["crystals"] = crystals_in(source, Given(*given))
    scanner = from_values(values)
    toml.check_implied(values, scanner)
    is_own_design = "preset" not in values and bool({"crystals", "layout", "radius_mm"} & values.keys())
    return assuming(scanner, _unstated(values)) if is_own_design and not scanner.assumed else scanner


def scanner_in(file: ScannerFile) -> Scanner:
    head = file.text(_HEAD_BYTES)
    is_text = sniff(file.content) == "text" and "\0" not in head
    if file.ending == ".toml" or (is_text and toml.is_toml(head) and not castor.is_castor(head)):
        try:
            return _from_toml(file)
        except InputError as error:
            raise type(error)(f"{file.name}: {error}", "scanner") from error
    found = _content(file)
    if isinstance(found, Scanner):
        return found
    if lacking := [words for name, words in _LACKING.items() if name not in found.values]:
        found.notes.append(
            f"the file gives no {' and no '.join(lacking)}, so the preset quadra's were taken; a TOML file that names "
            "it as its crystals can set crt_ps, energy_fwhm_at_511 and crystal_material"
        )
    return Scanner(crystals=_crystals(found, Given(), file.name), assumed=_unstated(found.values), **found.values)


def read_scanner(path: Path) -> Scanner:
    with _opened(path) as file:
        return scanner_in(file)
