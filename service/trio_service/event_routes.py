"""POST /v1/reconstruct."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from trio_gpu.interface import Fit, Pipeline, vertex_table
from trio_gpu.values.codes import Results
from trio_gpu.values.events import no_events
from trio_gpu.values.stored_findings import as_stored
from trio_gpu.values.vertices import join

from . import encoding, media, openapi
from .decoding import Upload, decode
from .intake import Ticket, receive_body
from .models import ReconstructQuery, VertexBatch
from .parts import EVENT_PARTS
from .runtime import Runtime

router = APIRouter()


def _answer(upload: Upload, kind: str, runtime: Runtime, ticket: Ticket) -> Response:
    options = {name: upload.options[name] for name in ("method", "iterations", "min_probability", "block_readout")}
    reader, account = upload.reader, upload.reader.account
    reader.guard(Results.VERTICES)
    fit = Fit(reader.scanner, backend=runtime.settings.backend, threads=runtime.settings.threads, **options)
    pipeline = Pipeline(reader, fit, upload.options["select"])
    # A chunk's events are dropped once solved, so that the next one reuses their memory.
    solved = [found for _, found in pipeline.chunks()]
    if account.rows_read:
        reader.require_triples()
    solved = solved or [fit(*no_events().arrays)]
    for found in solved:
        runtime.count(found.backend, found.counts())
    pipeline.backends = pipeline.backends or [solved[0].backend]
    ticket.cover(encoding.text_bytes([found.labels for found in solved], kind))
    described = pipeline.vertex_metadata(**as_stored(encoding.findings_of(account)))
    about = encoding.provenance(described["backend"], fit.scanner, fit.method, account, pipeline.selection)
    if kind in (media.CSV, media.ARROW):
        return encoding.table_response(kind, (vertex_table(found, found.labels) for found in solved), about, described)
    return encoding.arrays_response(kind, join(solved), about, described)


@router.post(
    "/v1/reconstruct",
    response_model=VertexBatch,
    responses=openapi.answers(media.TABLES),
    openapi_extra=openapi.event_body(EVENT_PARTS),
)
async def reconstruct(request: Request, query: Annotated[ReconstructQuery, Query()]) -> Response:
    """Find each event's vertex, or the good triples among singles.

    The answer has the request's type, unless Accept asks for another.
    """
    runtime: Runtime = request.app.state.runtime
    label = media.content_type(request, media.WITH_PARTS)
    kind = media.accepted(request, media.TABLES, media.JSON if label == media.PARTS else label)
    sent = await receive_body(request, runtime.settings)

    def work() -> Response:
        upload = decode(request, sent, query, runtime.settings, runtime.scanner, EVENT_PARTS)
        response = _answer(upload, kind, runtime, request.state.ticket)
        request.state.events = upload.reader.account.triples
        return response

    return await runtime.compute(request, work)
