"""Files in, a file out, in bounded memory."""

import itertools
import os
import secrets
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ..backends.settings import DEFAULT_ITERATIONS
from ..fit.solver import Fit
from ..formats.pairs import ENDING, write_pairs
from ..formats.schema import event_table, metadata, selection_metadata, vertex_table
from ..formats.writers.atomic import check_output
from ..formats.writers.tables import write_tables
from ..values.account import Account
from ..values.checks import whole_number
from ..values.errors import need
from ..values.events import Events, no_events
from ..values.pairs import DEFAULT_MOST_PAIRS
from ..values.scanner_values import ScannerLike, as_scanner
from ..values.selection import SelectLike
from .batch import warn_of
from .client import Client
from .image_output import image_ending
from .reading import Reading
from .selection_picture import SelectionPicture
from .solving import Solver


def vertex_metadata(solver: Solver, **more: Any) -> dict[str, Any]:
    """As it stands so far."""
    fit, reading, selection = solver.fit, solver.reading, solver.selection
    about = {"backend": "+".join(sorted(solver.backends)), "method": fit.method, "iterations": fit.iterations}
    about |= {"min_probability": selection.min_probability if selection else fit.min_probability}
    about |= selection_metadata(selection)
    known: dict[str, Any] = {"threshold_kev": reading.threshold_kev, "warnings": reading.account.warnings[:20] or None}
    known |= {"duration_s": reading.metadata.get("duration_s") if len(reading.inputs) == 1 else None}
    known |= {"block_readout": solver.block_readout or None, "joined_by_photon": solver.joined_by_photon or None}
    known |= {"isotope": reading.isotope and reading.isotope.name}
    known |= {"windowed": solver.reduced.accidentals is not None or None}
    return metadata("vertices", fit.scanner, **about, **{k: v for k, v in (known | more).items() if v is not None})


def pairs_path(output: Path) -> Path:
    return output.with_name(Path(output.name.removesuffix(".gz")).stem + ENDING)


def write_vertices(
    solver: Solver, output: Path, pairs_file: Path | None, picture: Path | None, progress: bool
) -> Account:
    """The .pairs file is written first, so that a vertex table never stands without it."""
    reading, fit, token = solver.reading, solver.fit, secrets.token_hex(8)
    for path in filter(None, (output, pairs_file, picture)):
        check_output(path, reading.paths)
    solver.needs_triples = pairs_file is None
    samples = SelectionPicture(fit) if picture else None
    if picture and samples:
        image_ending(picture, (".png",))
        need("matplotlib", "plot")
        solver.watch = lambda found: samples.see_singles(found, solver.selection)

    def tables() -> Iterator[Any]:
        for events, found in solver.chunks(progress):
            if samples:
                samples.see_triples(events, found)
            yield vertex_table(found, found.labels)
        if not (pairs_file and solver.reduced.pairs):
            reading.require_triples()
        elif not reading.account.triples:
            yield vertex_table(fit(*no_events().arrays), {})
        if pairs_file and solver.reduced.intervals_ps:
            write_pairs(pairs_file, solver.reduced, fit.scanner, token)
            reading.account.note("the pairs and delayed windows are in a .pairs file; keep it beside the vertices")
        elif pairs_file:
            reading.account.warn("--pairs has no effect: only singles and hits give pairs")

    def described() -> dict[str, Any]:
        has_pairs = pairs_file and (solver.reduced.intervals_ps or solver.reduced.accidentals is not None)
        return vertex_metadata(
            solver, pairs_file={"name": pairs_file.name, "token": token} if pairs_file and has_pairs else None
        )

    write_tables(output, tables(), described)
    if picture and samples:
        samples.save(picture, reading.account)
    reading.account.note(f"method {fit.method}, backend {'+'.join(sorted(solver.backends))}, {fit.scanner}")
    return reading.account


def solver_for(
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
) -> Solver:
    reading = Reading.of_inputs(inputs, scanner, read_options)
    fit = Fit(
        reading.scanner, method, backend, threads, iterations, min_probability, None, client.fit if client else None
    )
    return Solver(reading, fit, select)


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
    solver = solver_for(inputs, scanner, *options, **read_options)
    most_pairs = None if most_pairs is None else whole_number("most_pairs", most_pairs, 1)
    if pairs:
        solver.reduced.keep_pairs(most_pairs)
    elif most_pairs not in (None, DEFAULT_MOST_PAIRS):
        solver.reading.account.warn("--most-pairs has no effect without --pairs")
    picture = None if plot_selection is None else Path(plot_selection)
    account = write_vertices(solver, Path(output), pairs_path(Path(output)) if pairs else None, picture, progress)
    warn_of(account.warnings)
    return account


def write_events(
    events: Events | Iterable[Events],
    output: str | os.PathLike[str],
    scanner: ScannerLike | None = None,
    *,
    threshold_kev: float | None = None,
    seed: int | None = None,
) -> None:
    """Write an event table. It records the other arguments, or else the events' own scanner and threshold."""
    chunks = iter([events] if isinstance(events, Events) else events)
    given = None if scanner is None else as_scanner(scanner)
    first = next(chunks, no_events())
    known = {"threshold_kev": first.threshold_kev if threshold_kev is None else threshold_kev, "seed": seed}
    known |= {"warnings": list(first.warnings) or None}  # type: ignore[dict-item]
    about = {key: value for key, value in known.items() if value is not None}
    described = metadata("events", given or first.scanner or as_scanner("quadra"), **about)
    write_tables(Path(output), map(event_table, itertools.chain([first], chunks)), lambda: described)
