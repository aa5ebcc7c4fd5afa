"""Files in, an image out."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

from ..fit.solver import Fit
from ..imaging.images import ImageOptions, image_of, public_options
from ..values.account import Account
from ..values.errors import InputError
from ..values.image import Image
from ..values.scanner import ScannerLike
from ..values.vertices import Vertices
from .inputs import Paths
from .reading import Reading
from .solving import solved_chunks
from .streams import VertexStream


def _stored_vertices(reading: Reading) -> Iterator[Vertices]:
    for stream in reading.streams():
        assert isinstance(stream, VertexStream)
        for vertices in stream.chunks:
            reading.account.triples += len(vertices)
            yield vertices


def _fitted_vertices(reading: Reading, options: ImageOptions) -> Iterator[Vertices]:
    fit = Fit(
        reading.scanner, backend=options.backend, threads=options.threads, min_probability=options.min_probability
    )
    for _, found in solved_chunks(reading, fit, progress=options.progress):
        yield found
    reading.require_triples()


def image_of_reading(
    reading: Reading, options: ImageOptions, watch: Callable[[Vertices], None] = lambda _: None
) -> Image:
    recorded = reading.metadata
    if options.threshold_kev is None:
        window = reading.options.energy_window_kev
        options = dataclasses.replace(options, threshold_kev=window[0] if window else recorded.get("threshold_kev"))
    if options.min_probability and reading.holds_vertices and recorded.get("method", "trio") != "trio":
        raise InputError("the cut needs TRIO's chi2; apply it when reconstructing by another method", "min_probability")

    def chunks() -> Iterator[Vertices]:
        for found in _stored_vertices(reading) if reading.holds_vertices else _fitted_vertices(reading, options):
            watch(found)
            yield found

    account = Account()
    image = image_of(chunks(), reading.scanner, options, account)
    reading.account.statuses.clear()  # counted again above, after the cut
    reading.account.add(account)
    return dataclasses.replace(image, account=reading.account)


def image_files(inputs: Paths, scanner: ScannerLike | None = None, **options: Any) -> Image:
    """An image of event files or of vertex tables. Takes the options of `make_image` and of `EventReader`."""
    mine = {field.name for field in dataclasses.fields(ImageOptions)}
    chosen = public_options({name: value for name, value in options.items() if name in mine})
    rest = {name: value for name, value in options.items() if name not in mine}
    return image_of_reading(Reading.of_files(inputs, scanner, rest), chosen)
