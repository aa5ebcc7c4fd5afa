"""POST /v1/reconstruct and POST /v1/simulate."""

from typing import Annotated, Any

import pyarrow as pa
from fastapi import APIRouter, Query, Request, Response

from trio_gpu import simulate
from trio_gpu.interface import (
    DEFAULT_THRESHOLD_KEV,
    Fit,
    event_table,
    fit_metadata,
    metadata,
    solved_chunks,
    vertex_table,
)
from trio_gpu.simulation import Cylinder, HotRods, Point, Sphere
from trio_gpu.values.events import join_labels, no_events
from trio_gpu.values.vertices import NO_TIME, arrays_of, join

from . import encoding, media, openapi
from .decoding import Upload, decode, requested_scanner
from .intake import receive_body
from .models import ReconstructQuery, SimulateQuery, VertexBatch
from .refusals import Refusal
from .runtime import Runtime

router = APIRouter()

_RESULTS = ("position_mm", "time_ps", "covariance_mm2", "chi2", "status")
_SIMULATED_BYTES = 160  # an event, with its labels
_PHANTOMS: dict[str, Any] = {
    "point": lambda: Point(),
    "two-points": lambda: [Point(-3, 0, 0), Point(3, 0, 0)],
    "sphere-in-cylinder": lambda: [Cylinder(50, 80), Sphere(11, (20, 0, 0), concentration=3)],
    "hot-rods": lambda: HotRods(),
}


def _answer(upload: Upload, kind: str, runtime: Runtime) -> Response:
    options = {name: upload.options[name] for name in ("method", "iterations", "min_probability")}
    reading, account = upload.reading, upload.reading.account
    fit = Fit(reading.scanner, backend=runtime.settings.backend, threads=runtime.settings.threads, **options)
    # A chunk's events are dropped once solved, so that the next one reuses their memory.
    solved = [(found, events.labels) for events, found in solved_chunks(reading, fit)]
    if account.rows_read:
        reading.require_triples()
    solved = solved or [(fit(*no_events().arrays), {})]
    for found, _ in solved:
        runtime.count(found.backend, found.counts())
    backend = "+".join(sorted({found.backend for found, _ in solved}))
    about, described = encoding.provenance(backend, fit.scanner, fit.method, account), fit_metadata(fit, backend)
    if kind in (media.CSV, media.ARROW):
        return encoding.table_response(kind, (vertex_table(*pair) for pair in solved), about, described)
    arrays: dict[str, Any] = dict(zip(_RESULTS, arrays_of(join([found for found, _ in solved])), strict=True))
    labels = join_labels([labels for _, labels in solved], [len(found) for found, _ in solved])
    if kind == media.NPZ:
        return encoding.npz_response(arrays | labels, about, described)
    if arrays["time_ps"].dtype.kind == "i":
        arrays["time_ps"] = pa.array(arrays["time_ps"], mask=arrays["time_ps"] == NO_TIME)
    return encoding.json_response(arrays, labels, about)


@router.post(
    "/v1/reconstruct",
    response_model=VertexBatch,
    responses=openapi.answers(media.TABLES),
    openapi_extra=openapi.event_body(),
)
async def reconstruct(request: Request, query: Annotated[ReconstructQuery, Query()]) -> Response:
    """Find each event's vertex. The answer has the request's type, unless Accept asks for another."""
    runtime: Runtime = request.app.state.runtime
    kind = media.accepted(request, media.TABLES, media.content_type(request))
    sent = await receive_body(request, runtime.settings)

    def work() -> Response:
        upload = decode(request, sent, query, runtime.settings, runtime.scanner)
        response = _answer(upload, kind, runtime)
        request.state.events = upload.reading.account.triples
        return response

    return await runtime.compute(work)


@router.post("/v1/simulate", responses=openapi.answers(media.TABLES))
async def simulate_events(request: Request, query: Annotated[SimulateQuery, Query()]) -> Response:
    """Simulate a phantom. The answer is a body for /v1/reconstruct or /v1/image."""
    runtime: Runtime = request.app.state.runtime
    kind, settings = media.accepted(request, media.TABLES, media.JSON), runtime.settings
    most = min(settings.max_simulated_events, settings.body_limit // _SIMULATED_BYTES)
    if query.n > most:
        raise Refusal(422, f"n is over this service's limit of {most:,} events; trio simulate has none", "n")
    scanner = requested_scanner(query.scanner) or runtime.scanner
    request.state.ticket.cover(query.n * _SIMULATED_BYTES)

    def work() -> Response:
        options = query.model_dump(include={"seed", "accidental", "two_photon", "scattered"})
        events = simulate(query.n, _PHANTOMS[query.phantom](), scanner, **options)
        described = metadata("events", scanner, seed=query.seed, threshold_kev=DEFAULT_THRESHOLD_KEV)
        about, request.state.events = {"scanner": described["scanner"]}, len(events)
        arrays = dict(zip(("positions_mm", "times_ps", "energies_kev"), events.arrays, strict=True))
        if kind == media.JSON:
            return encoding.json_response(arrays, None, about)
        if kind == media.NPZ:
            return encoding.npz_response(arrays | events.labels, about, described)
        return encoding.table_response(kind, [event_table(events)], about, described)

    return await runtime.compute(work, slow=True)
