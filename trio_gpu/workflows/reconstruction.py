"""Files in, a file out, in bounded memory."""

import os
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from ..backends.settings import DEFAULT_ITERATIONS
from ..fit.solver import Fit
from ..formats.schema import event_table, metadata, vertex_table
from ..formats.writers.atomic import check_output
from ..formats.writers.tables import write_tables
from ..values.account import Account
from ..values.events import Events, no_events
from ..values.scanner import ScannerLike, as_scanner
from .client import Client
from .inputs import Paths
from .reading import Reading
from .solving import solved_chunks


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
    reading = Reading.of_files(inputs, scanner, read_options)
    check_output(Path(output), reading.paths)
    fit = Fit(reading.scanner, method, backend, threads, iterations, min_probability)
    backends: set[str] = set()

    options: dict[str, Any] = {"method": method, "iterations": iterations, "min_probability": min_probability}
    remote = partial(client.reconstruct, scanner=fit.scanner, **options) if client else None

    def tables() -> Iterator[Any]:
        for events, found in solved_chunks(reading, fit, remote, progress):
            backends.update(found.backend.split("+"))
            yield vertex_table(found, events.labels)
        reading.require_triples()

    kept = {key: reading.metadata[key] for key in ["threshold_kev"] if key in reading.metadata}
    write_tables(Path(output), tables(), lambda: fit_metadata(fit, "+".join(sorted(backends)), **kept))
    reading.account.note(f"method {method}, backend {'+'.join(sorted(backends))}, {fit.scanner}")
    return reading.account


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
