"""An input: a file, bytes from the network, a table or events. Opening it gives its sources."""

import io
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from ..formats.containers.limits import Limits
from ..formats.containers.table import Table, batch_rows
from ..formats.options import ReadOptions
from ..formats.producers.sources import EventSource, Origin, Source
from ..formats.reading import file_sources, table_sources
from ..values.account import Account
from ..values.errors import InputError
from ..values.events import Events, split
from ..values.scanner import Scanner

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def input_paths(inputs: Paths) -> list[Path]:
    paths = [Path(inputs)] if isinstance(inputs, str | os.PathLike) else list(map(Path, inputs))
    if not paths:
        raise InputError("no input files were given")
    seen = set()
    for path in paths:
        if not path.is_file():
            raise InputError(f"{path}: {'not a regular file' if path.exists() else 'no such file'}")
        if path.resolve() in seen:
            raise InputError(f"{path}: given twice, which would count its events twice")
        seen.add(path.resolve())
    return paths


@dataclass(frozen=True, eq=False)
class Input:
    """Where the content is in memory, the path is only its name."""

    path: Path
    content: bytes | Table | Events | None = field(default=None, repr=False)

    @property
    def size(self) -> int:
        if self.content is None:
            return self.path.stat().st_size
        return len(self.content) if isinstance(self.content, bytes) else 0


def _events_source(events: Events, origin: Origin) -> EventSource:
    def read(account: Account) -> Iterator[tuple[Events, float]]:
        account.rows_read += len(events)
        account.rows_used += len(events)
        return ((chunk, 0.0) for chunk in split([events], batch_rows()))

    return EventSource(origin, read)


@dataclass(frozen=True)
class Opener:
    """What it takes to open an input. `scanner` is the one that the user gave."""

    scanner: Scanner | None
    options: ReadOptions
    limits: Limits = field(default_factory=Limits)

    @contextmanager
    def sources(self, given: Input, account: Account) -> Iterator[list[Source]]:
        where, content = str(given.path), given.content
        if isinstance(content, Events):
            yield [_events_source(content, Origin(where, scanner=self.scanner))]
        elif isinstance(content, Table):
            yield table_sources([content], where, self.scanner, self.options, account)
        else:
            with ExitStack() as stack:
                file: IO[bytes] = stack.enter_context(given.path.open("rb")) if content is None else io.BytesIO(content)
                yield file_sources(file, where, self.scanner, self.options, account, self.limits, stack)
