"""From a reading's streams to vertices, chunk by chunk."""

from collections.abc import Iterator

from ..fit.solver import Fit, Reconstruct, solve
from ..values.errors import InputError
from ..values.events import Events
from ..values.progress import progress_bar
from ..values.threads import read_ahead
from ..values.vertices import Vertices
from .reading import Reading


def check_energies(reading: Reading, fit: Fit) -> None:
    if reading.no_energies and (fit.method != "treco" or fit.min_probability):
        raise InputError(
            f"{reading.no_energies}. Map the energies with --column, as in --column e1_kev=Edep1. Without them "
            "only --method treco works, and no cut on the fit's probability",
            "method",
        )


def solved_chunks(
    reading: Reading, fit: Fit, reconstruct: Reconstruct | None = None, progress: bool = False
) -> Iterator[tuple[Events, Vertices]]:
    """Each chunk with its vertices, entered in the reading's account. `reconstruct` takes the place of `fit`.

    The next chunk is read while this one is solved and written.
    """
    check_energies(reading, fit)
    with progress_bar(progress, sum(each.size for each in reading.inputs), "B", "reading") as bar:
        streams = reading.streams(lambda size: bar.update(int(size)))
        chunks = (events for stream in streams for events in reading.triples_of(stream))
        for events in read_ahead(chunks) if reading.is_large else chunks:
            found = solve(events, reading.scanner, reconstruct or fit)
            reading.account.count(events, found)
            bar.set_postfix_str(f"{reading.account.triples:,} triples", refresh=False)
            yield events, found
