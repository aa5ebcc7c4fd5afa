"""/v1/acquisitions: opening one, its batches, its account and its vertices."""

from typing import Annotated, Any

from fastapi import APIRouter, Path, Query, Request, Response
from fastapi.responses import StreamingResponse

from trio_gpu.interface import Opening, Snapshot, Summary, joined_vertices, table_pieces
from trio_gpu.values.account import Account
from trio_gpu.values.codes import Results
from trio_gpu.values.stored_findings import as_stored

from . import encoding, media, openapi
from .decoding import batch_limits, batch_of, limits_of, read_options, requested_selection, unpacked_parts
from .intake import receive_body, unpack
from .jobs import KINDS
from .models import (
    Accepting,
    AcquisitionAnswer,
    AcquisitionList,
    AcquisitionSummary,
    BatchAnswer,
    OpenQuery,
    VertexBatch,
)
from .parts import MAP_PARTS, SCANNER_PARTS
from .refusals import Refusal
from .runtime import Runtime
from .scanners import requested_scanner, uploaded_scanner
from .shelf import bytes_in

router = APIRouter(prefix="/v1/acquisitions", responses=openapi.acquisition_refusals())
_VERTEX_BYTES = 100  # in an answer that is built whole


def runtime_of(request: Request) -> Runtime:
    return request.app.state.runtime


def _listed(id: str, summary: Summary | str, runtime: Runtime) -> dict[str, Any]:
    known = {"id": id, "bytes_on_disk": bytes_in(runtime.shelf.folder / id)}
    return known | ({"error": summary} if isinstance(summary, str) else vars(summary))


def provenance_of(snapshot: Snapshot) -> dict[str, Any]:
    result = snapshot.result
    limits, backend = result.metadata.get("selection"), result.metadata.get("backend", "")
    about = encoding.provenance(backend, snapshot.scanner, snapshot.record.opening.fit["method"], result.account, None)
    return about | {"selection": limits}


def _answer(id: str, runtime: Runtime) -> AcquisitionAnswer:
    snapshot, folder = runtime.shelf.loaded(id).acquisition.snapshot, runtime.shelf.folder / id
    account, about = snapshot.result.account, provenance_of(snapshot)
    about |= {"triples": account.triples}
    return AcquisitionAnswer(
        **_listed(id, snapshot.record.summary, runtime) | about,
        account=account.stored(),
        chi2_histogram=encoding.chi2_histogram(account),
        maps=[name for name in MAP_PARTS if (folder / name).is_file()],
        jobs={kind: status for kind in KINDS if (status := runtime.jobs.status(folder, kind))},
    )


@router.post("", status_code=201, openapi_extra=openapi.optional_scanner_parts())
async def open_acquisition(
    request: Request, response: Response, query: Annotated[OpenQuery, Query()]
) -> AcquisitionAnswer:
    """Open an acquisition, whose batches add up to one scan. With the `key` of one that exists, it gives that one."""
    runtime = runtime_of(request)
    sent = await receive_body(request, runtime.settings)

    def work() -> AcquisitionAnswer:
        limits = limits_of(request, runtime.settings)
        if sent.strip() not in (b"", b"{}", b"null") and not media.has_parts(request):
            raise Refusal(
                422, "the options go in the query, and the rows into batches; a body is for a scanner's files", "body"
            )
        parts = unpacked_parts(request, unpack(request, sent), SCANNER_PARTS) if media.has_parts(request) else {}
        if parts and query.scanner:
            raise Refusal(422, "give the scanner as a part or as an option, not both", "scanner")
        scanner = uploaded_scanner(parts, limits) or requested_scanner(query.scanner, limits)
        fit = query.model_dump(include={"method", "iterations", "min_probability", "block_readout"})
        chosen = read_options(query), fit, requested_selection(query.select), query.most_pairs
        opening = Opening(scanner or runtime.scanner, scanner is not None, *chosen)
        return _answer(runtime.shelf.open(opening, query.name, query.key), runtime)

    answer = await runtime.compute(request, work)
    response.headers["Location"] = f"{router.prefix}/{answer.id}"
    return answer


@router.get("")
async def list_acquisitions(request: Request) -> AcquisitionList:
    """The newest first."""
    runtime = runtime_of(request)

    def work() -> AcquisitionList:
        found = [AcquisitionSummary(**_listed(id, each, runtime)) for id, each in runtime.shelf.summaries().items()]
        limits = runtime.settings.model_dump(include={"max_acquisitions", "max_data_bytes", "max_body_bytes"})
        limits["max_body_bytes"] = runtime.settings.body_limit
        return AcquisitionList(acquisitions=sorted(found, key=lambda each: each.opened_at, reverse=True), **limits)

    return await runtime.look(request, work)


@router.get("/{id}")
async def account(request: Request, id: str) -> AcquisitionAnswer:
    """Its account and warnings, as they would be if it were closed now, and the batch that it waits for."""
    runtime = runtime_of(request)
    return await runtime.look(request, lambda: _answer(id, runtime))


@router.put("/{id}/batches/{number}", openapi_extra=openapi.batch_body())
async def add_batch(
    request: Request,
    id: str,
    number: Annotated[int, Path(ge=0, lt=2**53)],
    part: Annotated[bool, Query(description="The body is the next bytes of one file, cut anywhere.")] = False,
) -> BatchAnswer:
    """Add singles or triples. Once this answers, the batch is on the disk. A repeat changes nothing."""
    runtime = runtime_of(request)
    turn, sent = runtime.shelf.turn(id), await receive_body(request, runtime.settings)

    def work() -> BatchAnswer:
        acquisition, limits = runtime.shelf.loaded(id).acquisition, batch_limits(request, runtime.settings)
        before, data = acquisition.record.summary, batch_of(request, sent, part, runtime.settings)
        is_new = acquisition.add(number, data, part, limits, runtime.shelf.check_room)
        summary = acquisition.record.summary
        request.state.events = summary.triples - before.triples
        return BatchAnswer(**vars(summary), was_repeat=not is_new)

    async with turn:
        return await runtime.compute(request, work)


@router.post("/{id}/close")
async def close(request: Request, id: str) -> AcquisitionAnswer:
    """Sort its last rows, and take no more. Closing it again changes nothing."""
    runtime = runtime_of(request)

    def work() -> AcquisitionAnswer:
        runtime.shelf.loaded(id).acquisition.close(batch_limits(request, runtime.settings))
        return _answer(id, runtime)

    async with runtime.shelf.turn(id):
        return await runtime.compute(request, work)


@router.delete("/{id}", status_code=204)
async def delete(request: Request, id: str) -> None:
    """Delete it, with its maps and results."""
    runtime = runtime_of(request)

    def work() -> None:
        for kind in KINDS:
            runtime.jobs.cancel(runtime.shelf.folder_of(id), kind)
        runtime.shelf.delete(id)

    async with runtime.shelf.turn(id):
        await runtime.compute(request, work)


@router.get("/{id}/vertices", response_model=VertexBatch, responses=openapi.answers(media.TABLES))
async def vertices(request: Request, id: str, query: Annotated[Accepting, Query()]) -> Response:
    """Its vertices so far. Arrow and CSV come as a stream, so they can be of any length."""
    runtime, kind = runtime_of(request), media.accepted(request, media.TABLES, media.JSON)

    def work() -> Response:
        snapshot = runtime.shelf.loaded(id).acquisition.snapshot
        guarded = Account(findings=list(snapshot.result.account.findings))
        guarded.guard(Results.VERTICES, [*query.accept, *snapshot.record.opening.reading.accept])
        about = provenance_of(snapshot)
        described = snapshot.result.metadata | as_stored(guarded.findings)
        if kind in (media.ARROW, media.CSV):
            pieces = table_pieces(snapshot.vertex_tables(), described, as_text=kind == media.CSV)
            return StreamingResponse(pieces, headers=encoding.headers(about), media_type=kind)
        if (size := _VERTEX_BYTES * snapshot.result.account.triples) > runtime.settings.body_limit:
            raise Refusal(406, f"there are too many vertices for {kind}; accept {media.ARROW} or {media.CSV}", "Accept")
        request.state.ticket.cover(size)
        found = joined_vertices(snapshot.vertex_tables())
        request.state.ticket.cover(encoding.text_bytes([found.labels], kind))
        return encoding.arrays_response(kind, found, about, described)

    return await runtime.look(request, work)
