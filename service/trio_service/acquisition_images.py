"""Below an acquisition: its maps, its quick image, and the jobs for its corrected image and its ratio."""

import zipfile
from pathlib import Path
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response

from trio_gpu.interface import ImageOptions, QuickImage, image_bytes, sync_folder, whole_file

from . import encoding, image_answers, media, openapi
from .acquisition_routes import provenance_of, runtime_of
from .decoding import read_map
from .image_answers import FILES
from .intake import receive_body, unpack
from .jobs import result_path
from .models import ImageAnswer, ImageJob, JobStatus, QuickAnswer, QuickQuery, RatioAnswer, RatioJob
from .refusals import Refusal

router = APIRouter(prefix="/v1/acquisitions/{id}", responses=openapi.acquisition_refusals())
_ANSWERS = openapi.answers(FILES) | {202: {"model": JobStatus, "description": "The job is under way."}}
_IN_PLACE_OF = {"mu_map": "ct", "ct": "mu_map"}
MapName = Literal["mu_map", "ct", "regions"]


async def _start(request: Request, id: str, kind: str, query: ImageJob | RatioJob) -> JobStatus:
    runtime = runtime_of(request)
    folder = runtime.shelf.folder_of(id)

    def work() -> JobStatus:
        image_answers.checked_options(query, runtime.settings)
        if kind == "ratio" and not (query.mu_map or any((folder / name).is_file() for name in _IN_PLACE_OF)):
            raise Refusal(409, "the ratio needs the body: PUT its mu_map or its ct first, or give mu_map=air", "mu_map")
        runtime.shelf.check_room()
        runtime.jobs.start(folder, kind, query.model_dump())
        return runtime.jobs.status(folder, kind) or JobStatus(state="queued")

    return await runtime.look(request, work)


def _result(request: Request, folder: Path, kind: str) -> Response:
    jobs, wanted = runtime_of(request).jobs, media.accepted(request, (media.JSON, *FILES), media.JSON)
    if (status := jobs.status(folder, kind)) is None:
        raise Refusal(404, f"this acquisition has no {kind} yet; POST here to start it")
    if refusal := jobs.refusal(folder, kind):
        raise Refusal(refusal.status, str(refusal), refusal.field, finding=refusal.finding)
    if status.state != "done":
        return Response(status.model_dump_json(), 202, {"Retry-After": "1"}, media.JSON)
    with zipfile.ZipFile(result_path(folder, kind)) as archive:
        name = f"{kind}{FILES[wanted]}" if wanted in FILES else "answer.json"
        request.state.ticket.cover(min(archive.getinfo(name).file_size, runtime_of(request).settings.body_limit))
        return Response(archive.read(name), media_type=wanted)


def _quick_image(request: Request, id: str, query: QuickQuery) -> Response:
    runtime, wanted = runtime_of(request), media.accepted(request, (media.JSON, *FILES), media.JSON)
    loaded, asked = runtime.shelf.loaded(id), image_answers.with_lists(query.model_dump(exclude={"quick"}))
    options = ImageOptions("histogram", **asked, most_voxels=runtime.settings.max_voxels)
    quick = loaded.quick_images.get(query.photons)
    if quick is None or quick.options != options:
        quick = loaded.quick_images[query.photons] = QuickImage(options)
    snapshot = loaded.acquisition.snapshot
    image, headers = quick.of(snapshot), encoding.headers(provenance_of(snapshot))
    if wanted in FILES:
        return Response(image_bytes(image, FILES[wanted]), headers=headers, media_type=wanted)
    about: dict[str, Any] = {"shape": list(image.data.shape), "events_used": image.events_used}
    view = image_answers.viewable(image, image=image.data)
    answer = QuickAnswer(**about, next_batch=snapshot.record.summary.next_batch, view=view)
    return Response(answer.model_dump_json(), headers=headers, media_type=media.JSON)


@router.post("/image", status_code=202)
async def start_image(request: Request, id: str, query: Annotated[ImageJob, Query()]) -> JobStatus:
    """Start an image of what has come so far. It is corrected if the acquisition has a mu-map or a CT."""
    return await _start(request, id, "image", query)


@router.post("/ratio", status_code=202)
async def start_ratio(request: Request, id: str, query: Annotated[RatioJob, Query()]) -> JobStatus:
    """Start the three-photon fraction of what has come so far. It uses the acquisition's regions, if it has any."""
    return await _start(request, id, "ratio", query)


@router.get("/image", response_model=ImageAnswer | QuickAnswer, responses=_ANSWERS)
async def image(request: Request, id: str, query: Annotated[QuickQuery, Query()]) -> Response:
    """The image that was started, or its progress. Until one is, and with any of these options, the quick image."""
    runtime = runtime_of(request)
    folder = runtime.shelf.folder_of(id)
    is_quick = (
        query.quick
        if query.quick is not None
        else bool(request.query_params) or not runtime.jobs.status(folder, "image")
    )
    return await runtime.look(
        request, lambda: _quick_image(request, id, query) if is_quick else _result(request, folder, "image")
    )


@router.get("/ratio", response_model=RatioAnswer, responses=_ANSWERS)
async def ratio(request: Request, id: str) -> Response:
    """The ratio that was started, or its progress."""
    runtime = runtime_of(request)
    return await runtime.look(request, lambda: _result(request, runtime.shelf.folder_of(id), "ratio"))


@router.put("/{name}", status_code=204, openapi_extra=openapi.map_body())
async def put_map(request: Request, id: str, name: MapName) -> None:
    """Keep a map for the jobs that start from now on. A mu-map takes the place of a CT, and a CT that of a mu-map."""
    runtime = runtime_of(request)
    folder, sent = runtime.shelf.folder_of(id), await receive_body(request, runtime.settings)

    def work() -> None:
        content = unpack(request, sent)
        read_map(content, name, runtime.settings)
        runtime.shelf.check_room(len(content))
        with whole_file(folder / name) as file:
            file.write(content)
        if name in _IN_PLACE_OF:
            (folder / _IN_PLACE_OF[name]).unlink(missing_ok=True)
        sync_folder(folder)

    await runtime.look(request, work)


@router.delete("/{name}", status_code=204)
async def remove(request: Request, id: str, name: Literal[MapName, "image", "ratio"]) -> None:
    """Cancel a job that is under way. Otherwise delete its result, or a map."""
    runtime = runtime_of(request)
    folder = runtime.shelf.folder_of(id)

    def work() -> None:
        if not runtime.jobs.cancel(folder, name):
            (result_path(folder, name) if name in ("image", "ratio") else folder / name).unlink(missing_ok=True)

    await runtime.look(request, work)
