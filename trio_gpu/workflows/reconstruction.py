"""Files in, a file out, in bounded memory."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..backends.settings import DEFAULT_ITERATIONS, coarsest_step_ps
from ..fit.solver import Fit
from ..formats.schema import event_table, metadata, vertex_table
from ..formats.writers.atomic import check_output
from ..formats.writers.tables import write_tables
from ..values.account import Account
from ..values.events import Events, no_events
from ..values.progress import progress_bar
from ..values.scanner import Scanner, ScannerLike, as_scanner
from ..values.vertices import NO_TIME, Status, Vertices
from .client import Client
from .inputs import Paths
from .reading import EventReader


def solve(events: Events, scanner: Scanner, reconstruct: Callable[..., Vertices]) -> Vertices:
    """Reconstruct, and withdraw the vertices whose times were stored too coarsely."""
    found = reconstruct(*events.arrays)
    if events.time_step_ps is not None:
        coarse = events.time_step_ps > coarsest_step_ps(scanner)
        coarse &= (found.status == Status.OK) | (found.status > Status.TIMES_TOO_COARSE)
        found.status[coarse] = Status.TIMES_TOO_COARSE
        found.position_mm[coarse] = found.covariance_mm2[coarse] = found.chi2[coarse] = np.nan
        found.time_ps[coarse] = NO_TIME if found.time_ps.dtype.kind == "i" else np.nan
    return found


def solved_chunks(
    reader: EventReader, reconstruct: Callable[..., Vertices], progress: bool
) -> Iterator[tuple[Events, Vertices]]:
    """Each chunk with its vertices, entered in the reader's account. No triples at all is an error.

    The next chunk is read while this one is solved and written.
    """
    abandoned = threading.Event()

    def advance(size: float) -> None:
        if abandoned.is_set():  # a sort reads all its input before it yields, which Ctrl-C must not wait for
            raise KeyboardInterrupt
        bar.update(int(size))

    reader._on_progress, chunks = advance, iter(reader)
    size = sum(map(reader._size, reader._paths))
    with progress_bar(progress, size, "B", "reading") as bar, ThreadPoolExecutor(1) as ahead:
        try:
            coming = ahead.submit(next, chunks, None)
            while (events := coming.result()) is not None:
                coming = ahead.submit(next, chunks, None)
                found = solve(events, reader.scanner, reconstruct)
                reader.account.count(events, found)
                bar.set_postfix_str(f"{reader.account.triples:,} triples", refresh=False)
                yield events, found
        finally:
            abandoned.set()
    reader._require_triples()


def fit_metadata(fit: Fit, backend: str, **more: Any) -> dict[str, Any]:
    options = {"method": fit.method, "iterations": fit.iterations, "min_probability": fit.min_probability}
    return metadata("vertices", fit.scanner, backend=backend, **options, **more)


def reconstruct_files(
    inputs: Paths,
    output: str | os.PathLike[str],
    scanner: ScannerLike | None = None,
    method: str = "trio",
    backend: str = "auto",
    threads: int | None = None,
    *,
    iterations: int = DEFAULT_ITERATIONS,
    min_probability: float | None = None,
    client: Client | None = None,
    progress: bool = False,
    **read_options: Any,
) -> Account:
    """Reconstruct the files' events into one vertex table, whose format the ending of `output` gives.

    With a `client`, its service does the work. `read_options` are those of `EventReader`.
    """
    reader = EventReader(inputs, scanner, **read_options)
    check_output(Path(output), reader._paths)
    fit = Fit(reader.scanner, method, backend, threads, iterations, min_probability)
    backends: set[str] = set()

    options: dict[str, Any] = {"method": method, "iterations": iterations, "min_probability": min_probability}
    reconstruct = partial(client.reconstruct, scanner=fit.scanner, **options) if client else fit

    def tables() -> Iterator[Any]:
        for events, found in solved_chunks(reader, reconstruct, progress):
            backends.update(found.backend.split("+"))
            yield vertex_table(found, events.labels)

    kept = {key: reader._metadata[key] for key in ["threshold_kev"] if key in reader._metadata}
    write_tables(Path(output), tables(), lambda: fit_metadata(fit, "+".join(sorted(backends)), **kept))
    reader.account.note(f"method {method}, backend {'+'.join(sorted(backends))}, {fit.scanner}")
    return reader.account


def write_events(
    events: Events | Iterable[Events],
    output: str | os.PathLike[str],
    scanner: ScannerLike = "quadra",
    *,
    threshold_kev: float | None = None,
    seed: int | None = None,
) -> None:
    """Write an event table. Where the format has room, it records the other arguments."""

    def tables() -> Iterator[Any]:
        chunks = iter([events] if isinstance(events, Events) else events)
        yield event_table(next(chunks, no_events()))
        yield from map(event_table, chunks)

    known = {key: value for key, value in (("threshold_kev", threshold_kev), ("seed", seed)) if value is not None}
    described = metadata("events", as_scanner(scanner), **known)
    write_tables(Path(output), tables(), lambda: described)
