"""POST /v1/image and POST /v1/ratio."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated

import orjson
from fastapi import APIRouter, Query, Request, Response

from trio_gpu.imaging import Image
from trio_gpu.interface import (
    image_bytes,
)

from . import encoding, image_answers, media, openapi
from .decoding import decode
from .image_answers import FILES, Made, checked_options, viewable, with_upload
from .intake import receive_body
from .models import EXAMPLE, ImageAnswer, ImageQuery, RatioAnswer, RatioQuery
from .parts import IMAGE_PARTS
from .refusals import Refusal
from .runtime import Runtime
from .streaming import Report, lines_response

router = APIRouter()

_EXAMPLE = {name: value for name, value in EXAMPLE.items() if name != "method"}
_PREVIEW_SECONDS = 0.25  # and as long again as one takes to encode


def _previews(report: Report, iterations: int) -> Callable[[int, Image], None]:
    due = 0.0

    def preview(iteration: int, image: Image) -> None:
        nonlocal due
        if (began := time.perf_counter()) >= due:
            line = {"iteration": iteration, "iterations": iterations, "view": viewable(image, image=image.data)}
            report(orjson.dumps(line))
            due = 2 * time.perf_counter() - began + _PREVIEW_SECONDS

    return preview


async def _respond(request: Request, query: ImageQuery | RatioQuery, make: Callable[..., Made]) -> Response:
    runtime: Runtime = request.app.state.runtime
    kind = media.accepted(request, (media.JSON, *FILES, media.LINES), media.JSON)
    if query.dicom and kind in FILES:
        raise Refusal(422, "DICOM comes within the JSON answer, so accept application/json", "dicom")
    checked = checked_options(query, runtime.settings)
    media.content_type(request, media.WITH_PARTS)
    sent = await receive_body(request, runtime.settings)

    def work(report: Report | None = None) -> Response:
        began, upload = (
            time.perf_counter(),
            decode(request, sent, query, runtime.settings, runtime.scanner, IMAGE_PARTS),
        )
        options = with_upload(checked, upload, query)
        if report:
            report(orjson.dumps({"iteration": 0, "iterations": options.iterations}))
            options = (
                replace(options, callback=_previews(report, options.iterations))
                if options.method == "mlem"
                else options
            )
        image, about, answer = make(upload, options, began, report is not None)
        if not upload.reader.holds_vertices:
            runtime.count(about["backend"], about["counts"])
        request.state.events = image.account.triples
        if kind in FILES:
            content = image_bytes(image, FILES[kind], query.frame)
            return Response(content, headers=encoding.headers(about), media_type=kind)
        return Response(answer().model_dump_json(), headers=encoding.headers(about), media_type=media.JSON)

    if kind != media.LINES:
        return await runtime.compute(request, work, slow=True)
    return await lines_response(
        request, lambda report: runtime.compute(request, lambda: bytes(work(report).body), slow=True)
    )


_ANSWERS = openapi.answers((*FILES, media.LINES))


@router.post(
    "/v1/image", response_model=ImageAnswer, responses=_ANSWERS, openapi_extra=openapi.event_body(IMAGE_PARTS, _EXAMPLE)
)
async def image(request: Request, query: Annotated[ImageQuery, Query()]) -> Response:
    """Make an image of singles, events or a vertex table. With a mu-map or a CT as a second part, it is corrected.

    The answer is JSON with a summary, NIfTI, or a PNG. As application/x-ndjson, the image so far comes first,
    as iterations finish. Closing the connection ends the work.
    """
    return await _respond(request, query, image_answers.image)


@router.post(
    "/v1/ratio", response_model=RatioAnswer, responses=_ANSWERS, openapi_extra=openapi.event_body(IMAGE_PARTS, _EXAMPLE)
)
async def ratio(request: Request, query: Annotated[RatioQuery, Query()]) -> Response:
    """Map the three-photon fraction from singles and a mu-map or a CT. It answers as /v1/image does."""
    return await _respond(request, query, image_answers.ratio)
