"""Health, scanners, metrics and the page."""

from typing import Any

import prometheus_client as prometheus
from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse

from trio_gpu.values.presets import PRESETS
from trio_gpu.values.scanner import shown_values, stored_values

from . import media, openapi
from .decoding import limits_of, unpacked_parts
from .intake import receive_body, unpack
from .models import ErrorAnswer, Health, Scanners
from .page import page_response
from .parts import SCANNER_PARTS
from .refusals import Refusal
from .scanners import uploaded_scanner

router = APIRouter()


@router.get("/healthz")
async def liveness(request: Request) -> Health:
    """The process is alive. Names the backend, and any CUDA fault."""
    return request.app.state.runtime.health()


@router.get("/readyz", responses={503: {"model": ErrorAnswer}})
async def readiness(request: Request) -> Health:
    """The service can take a batch. Not so while it stops, or after a mandatory GPU has failed."""
    runtime = request.app.state.runtime
    health = runtime.health()
    if health.status == "failed" or runtime.stopping():
        raise Refusal(503, health.cuda_fault or "the service is stopping")
    return health


@router.get("/v1/scanners")
async def scanners(request: Request) -> Scanners:
    """The presets, and the scanner of a request that names none."""
    presets = {name: shown_values(scanner) for name, scanner in PRESETS.items()}
    return Scanners(default=shown_values(request.app.state.runtime.scanner), presets=presets)


@router.post("/v1/scanners", responses=openapi.answers(()), openapi_extra=openapi.scanner_body())
async def read_scanner(request: Request) -> dict[str, Any]:
    """The values of a scanner's file, to pass as the option or the part `scanner`. Nothing is stored.

    The body is the file, or parts: `scanner`, and as `crystals` the table that it names.
    """
    runtime = request.app.state.runtime
    sent = await receive_body(request, runtime.settings)

    def work() -> dict[str, Any]:
        body = unpack(request, sent)
        parts = unpacked_parts(request, body, SCANNER_PARTS) if media.has_parts(request) else {"scanner": body}
        scanner = uploaded_scanner(parts, limits_of(request, runtime.settings))
        assert scanner is not None
        return stored_values(scanner)

    return await runtime.compute(request, work)


@router.get("/metrics", response_class=PlainTextResponse)
async def metrics(request: Request) -> Response:
    """Prometheus metrics."""
    text = prometheus.generate_latest(request.app.state.runtime.registry)
    return Response(text, media_type=prometheus.CONTENT_TYPE_LATEST)


@router.get("/", include_in_schema=False)
async def page() -> Response:
    return page_response()
