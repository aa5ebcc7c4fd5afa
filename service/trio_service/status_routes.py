"""Health, scanners, metrics and the page."""

from dataclasses import asdict

import prometheus_client as prometheus
from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse

from trio_gpu.values.presets import PRESETS
from trio_gpu.values.scanner_values import from_toml

from . import openapi
from .intake import receive_body
from .models import ErrorAnswer, Health, Scanners
from .page import page_response
from .refusals import Refusal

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
    presets = {name: asdict(scanner) for name, scanner in PRESETS.items()}
    return Scanners(default=asdict(request.app.state.runtime.scanner), presets=presets)


_TOML = {"requestBody": {"required": True, "content": {"text/plain": {"schema": {"type": "string"}}}}}


@router.post("/v1/scanners", responses=openapi.answers(()), openapi_extra=_TOML)
async def read_scanner(request: Request) -> dict[str, float | str]:
    """The values of a scanner's TOML file, to pass as `scanner`. Nothing is stored."""
    body = await receive_body(request, request.app.state.runtime.settings)
    if len(body) > 16_384:
        raise Refusal(413, "this is too long for a scanner's TOML file", "body")
    return asdict(from_toml(body, "body"))


@router.get("/metrics", response_class=PlainTextResponse)
async def metrics(request: Request) -> Response:
    """Prometheus metrics."""
    text = prometheus.generate_latest(request.app.state.runtime.registry)
    return Response(text, media_type=prometheus.CONTENT_TYPE_LATEST)


@router.get("/", include_in_schema=False)
async def page() -> Response:
    return page_response()
