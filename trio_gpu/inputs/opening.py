"""An input: a file, a pipe, an acquisition, bytes from the network, a table or events. Opening it gives its sources."""

import dataclasses
import io
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, Protocol, runtime_checkable

from ..acquisitions.snapshot import Snapshot, is_acquisition
from ..acquisitions.store import FILE_NAME
from ..formats import pairs
from ..formats.containers.arrow import memory_table
from ..formats.containers.limits import Limits
from ..formats.containers.opening import sniff
from ..formats.containers.table import Table, batch_rows
from ..formats.options import ReadOptions
from ..formats.producers.sources import EventSource, HitSource, Origin, Source
from ..formats.reading import file_sources, table_sources
from ..formats.sidecar import sidecar_of
from ..values.account import Account
from ..values.checks import is_table
from ..values.errors import InputError
from ..values.events import Events, split
from ..values.hits import HitKind, Hits, from_columns
from ..values.scanner import Scanner
from ..values.scanner_values import given_or_recorded
from ..values.stored_findings import as_stored
from .pipes import Pipe, is_pipe


@runtime_checkable
class Simulated(Protocol):
    """A scan whose singles are made on demand."""

    @property
    def scanner(self) -> Scanner: ...
    @property
    def metadata(self) -> dict[str, Any]: ...
    def blocks(self) -> Iterator[tuple[Hits, float]]: ...


Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def _without_companions(paths: list[Path]) -> list[Path]:
    """A pattern such as parts/* also takes the files that stand beside each table."""
    sidecars = {sidecar_of(path) for path in paths if path.name}
    tables = [path for path in paths if path not in sidecars and path.suffix != pairs.ENDING]
    if paths and not tables:
        raise InputError(f"{paths[0]}: this file goes with a vertex table; give that table, and it is read too")
    return tables


def _why_no_input(path: Path) -> str:
    if not path.is_dir():
        return "not a regular file" if path.exists() else "no such file"
    if within := next(path.glob(f"*/{FILE_NAME}"), None):
        return f"this folder holds acquisitions; name one of them, such as {within.parent}"
    return "this is a folder; name the files in it"


def input_paths(inputs: Paths, only_files: bool = True) -> list[Path]:
    """A campaign's folder stands for its parts, and an acquisition's file for its folder."""
    try:
        given = [Path(inputs)] if isinstance(inputs, str | os.PathLike) else list(map(Path, inputs))
    except TypeError as error:
        raise InputError(f"the inputs must be files or a table, not {type(inputs).__name__}") from error
    given = [path.parent if path.name == FILE_NAME else path for path in given]
    paths = _without_companions([each for path in given for each in sorted(path.glob("[!.]*.vertices.*")) or [path]])
    if not paths:
        raise InputError("no input files were given")
    seen = set()
    for path in paths:
        if not path.is_file() and (only_files or not (is_pipe(path) or is_acquisition(path))):
            raise InputError(f"{path}: {_why_no_input(path)}")
        if path.resolve() in seen:
            raise InputError(f"{path}: given twice, which would count its events twice")
        seen.add(path.resolve())
    return paths


@dataclass(frozen=True, eq=False)
class Input:
    """Where it has a content, the path is only its name."""

    path: Path
    content: bytes | Path | Table | Events | Simulated | Pipe | Snapshot | None = field(default=None, repr=False)

    @property
    def size(self) -> int:
        content = self.path if self.content is None else self.content
        return (
            content.stat().st_size if isinstance(content, Path) else len(content) if isinstance(content, bytes) else 0
        )


def _input_at(path: Path, options: ReadOptions) -> Input:
    if is_pipe(path):
        return Input(path, Pipe(path, options))
    return Input(path, Snapshot.of_folder(path) if is_acquisition(path) else None)


def inputs_of(given: Any, options: ReadOptions) -> list[Input]:
    """From paths, a table, events or a simulated scan."""
    if isinstance(given, Events | Simulated):
        return [Input(Path("the events" if isinstance(given, Events) else "the scan"), given)]
    if is_table(given) or hasattr(given, "to_arrow"):
        return [Input(Path("the table"), memory_table(given if is_table(given) else given.to_arrow(), "the table"))]
    return [_input_at(path, options) for path in input_paths(given, only_files=False)]


def _unnumbered(hits: Hits) -> Hits:
    return from_columns({name: column for name, column in hits.columns().items() if name != "crystal"})


def _scan_source(scan: Simulated, origin: Origin) -> HitSource:
    same_crystals = origin.scanner is not None and origin.scanner.geometry == scan.scanner.geometry

    def read(account: Account, text_ids: dict[str, int]) -> Iterator[tuple[Hits, float]]:
        for hits, share in scan.blocks():
            account.rows_read += len(hits)
            yield hits if same_crystals else _unnumbered(hits), share

    return HitSource(origin, read, HitKind(), None)


def _events_source(events: Events, origin: Origin) -> EventSource:
    def read(account: Account) -> Iterator[tuple[Events, float]]:
        account.rows_read += len(events)
        account.rows_used += len(events)
        return ((chunk, 0.0) for chunk in split([events], batch_rows()))

    return EventSource(origin, read, events.raw)


@dataclass(frozen=True)
class Opener:
    """What it takes to open an input. `scanner` is the one that the user gave."""

    scanner: Scanner | None
    options: ReadOptions
    limits: Limits = field(default_factory=Limits)
    _arrow_bodies: dict[Input, list[Source]] = field(default_factory=dict, init=False, repr=False)

    def _piped(self, pipe: Pipe, given: Input, account: Account) -> Source:
        """Its first batch tells what it holds."""
        with self.sources(Input(given.path, pipe.first), account) as (first,):
            scanner, where = first.origin.scanner, str(given.path)

        def read(account: Account, *text_ids: dict[str, int]) -> Iterator[Any]:
            for batch in pipe.batches(account):
                with ExitStack() as stack:
                    source: Any = file_sources(
                        io.BytesIO(batch), where, scanner, self.options, Account(), Limits(), stack
                    )[0]
                    yield from source.read(account, *text_ids)

        changes: dict[str, Any] = {"read": read} | ({"clock": None} if isinstance(first, HitSource) else {})
        return dataclasses.replace(first, **changes)

    def _in_file(self, file: IO[bytes], where: str, account: Account, stack: ExitStack) -> list[Source]:
        return file_sources(file, where, self.scanner, self.options, account, self.limits, stack)

    def _sources(self, given: Input, account: Account, stack: ExitStack) -> list[Source]:
        where = str(given.path)
        match content := given.content:
            case Events():
                known = {"threshold_kev": content.threshold_kev} | as_stored(content.findings)
                scanner = given_or_recorded(self.scanner, content.scanner)
                return [_events_source(content, Origin(where, "", scanner, known))]
            case Table():
                return table_sources([content], where, self.scanner, self.options, account, self.limits)
            case Snapshot():
                return [content.source(where, self.scanner)]
            case Pipe(whole=None):
                return [self._piped(content, given, account)]
            case bytes():
                sources = self._arrow_bodies.get(given) or self._in_file(io.BytesIO(content), where, account, stack)
                if sniff(io.BytesIO(content)) == "arrow":  # it has nothing to close
                    self._arrow_bodies[given] = sources  # opening it again is a tenth of a small request
                return sources
            case None | Path() | Pipe():
                path = (content.whole if isinstance(content, Pipe) else content) or given.path
                return self._in_file(stack.enter_context(path.open("rb")), where, account, stack)
        scanner = given_or_recorded(self.scanner, content.scanner)
        return [_scan_source(content, Origin(where, "", scanner, content.metadata))]

    @contextmanager
    def sources(self, given: Input, account: Account) -> Iterator[list[Source]]:
        with ExitStack() as stack:
            yield self._sources(given, account, stack)
