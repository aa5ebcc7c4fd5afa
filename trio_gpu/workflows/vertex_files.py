"""Any inputs to a file of vertices, in bounded memory."""

import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..backends.settings import DEFAULT_ITERATIONS
from ..fit.solver import Fit
from ..formats.pairs import pairs_path, write_pairs
from ..formats.schema import vertex_table
from ..formats.writers.atomic import check_output
from ..formats.writers.tables import write_tables
from ..inputs.reader import Reader
from ..values.account import Account
from ..values.checks import whole_number
from ..values.codes import Results
from ..values.events import no_events
from ..values.pairs import DEFAULT_MOST_PAIRS
from ..values.scanner_values import ScannerLike
from ..values.selection import SelectLike
from .batch import warn_of
from .client import Client
from .image_output import image_ending
from .pipeline import Pipeline
from .selection_picture import SelectionPicture


def write_vertices(
    pipeline: Pipeline, output: Path, pairs_file: Path | None, picture: Path | None, progress: bool
) -> Account:
    """The .pairs file is written first, so that a vertex table never stands without it."""
    reader, fit, token = pipeline.reader, pipeline.fit, secrets.token_hex(8)
    for path in filter(None, (output, pairs_file, picture)):
        check_output(path, reader.paths)
    reader.guard(Results.VERTICES)
    pipeline.needs_triples = pairs_file is None
    samples = SelectionPicture(fit) if picture else None
    if picture and samples:
        image_ending(picture, (".png",))
        pipeline.observe = lambda found: samples.see_singles(found, pipeline.selection)

    def tables() -> Iterator[Any]:
        for events, found in pipeline.chunks(progress):
            if samples:
                samples.see_triples(events, found)
            yield vertex_table(found, found.labels)
        if not (pairs_file and pipeline.reduced.pairs):
            reader.require_triples()
        elif not reader.account.triples:
            yield vertex_table(fit(*no_events().arrays), {})
        if pairs_file and pipeline.reduced.intervals_ps:
            write_pairs(pairs_file, pipeline.reduced, fit.scanner, token)
            reader.account.note("the pairs and delayed windows are in a .pairs file; keep it beside the vertices")
        elif pairs_file:
            reader.account.find("idle-option", "--pairs has no effect: only singles and hits give pairs")

    def described() -> dict[str, Any]:
        has_pairs = pairs_file and (pipeline.reduced.intervals_ps or pipeline.reduced.accidentals is not None)
        return pipeline.vertex_metadata(
            pairs_file={"name": pairs_file.name, "token": token} if pairs_file and has_pairs else None
        )

    write_tables(output, tables(), described)
    if picture and samples:
        samples.save(picture, reader.account)
    reader.account.note(f"method {fit.method}, backend {'+'.join(pipeline.backends)}, {fit.scanner}")
    return reader.account


def pipeline_for(
    inputs: Any,
    scanner: ScannerLike | None = None,
    method: str = "trio",
    backend: str = "auto",
    threads: int | None = None,
    iterations: int = DEFAULT_ITERATIONS,
    min_probability: float | None = None,
    select: SelectLike | None = None,
    client: Client | None = None,
    **read_options: Any,
) -> Pipeline:
    reader = Reader.of_inputs(inputs, scanner, read_options)
    fit = Fit(
        reader.scanner, method, backend, threads, iterations, min_probability, None, client.fit if client else None
    )
    return Pipeline(reader, fit, select)


def reconstruct_files(
    inputs: Any,
    output: str | os.PathLike[str],
    scanner: ScannerLike | None = None,
    method: str = "trio",
    backend: str = "auto",
    threads: int | None = None,
    *,
    iterations: int = DEFAULT_ITERATIONS,
    min_probability: float | None = None,
    select: SelectLike | None = None,
    pairs: bool = False,
    most_pairs: int | None = None,
    plot_selection: str | os.PathLike[str] | None = None,
    client: Client | None = None,
    progress: bool = False,
    **read_options: Any,
) -> Account:
    """Reconstruct the files' events into one vertex table, whose format the ending of `output` gives.

    With `pairs`, the photopeak pairs and the delayed windows go into a .pairs file beside it. Beyond `most_pairs`,
    by default two million or ten for each good triple, an even share of the pairs is kept.
    `plot_selection` names a picture of the selection. With a `client`, its service does the fitting.
    `read_options` are those of `EventReader`.
    """
    options = method, backend, threads, iterations, min_probability, select, client
    pipeline = pipeline_for(inputs, scanner, *options, **read_options)
    most_pairs = None if most_pairs is None else whole_number("most_pairs", most_pairs, 1)
    if pairs:
        pipeline.reduced.keep_pairs(most_pairs)
    elif most_pairs not in (None, DEFAULT_MOST_PAIRS):
        pipeline.reader.account.find("idle-option", "--most-pairs has no effect without --pairs")
    picture = None if plot_selection is None else Path(plot_selection)
    account = write_vertices(pipeline, Path(output), pairs_path(Path(output)) if pairs else None, picture, progress)
    warn_of(account.warnings)
    return account
