"""Health, scanners, metrics and the page."""

from dataclasses import asdict

import prometheus_client as prometheus
from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse

from trio_gpu.values.scanner import PRESETS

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


@router.get("/metrics", response_class=PlainTextResponse)
async def metrics(request: Request) -> Response:
    """Prometheus metrics."""
    text = prometheus.generate_latest(request.app.state.runtime.registry)
    return Response(text, media_type=prometheus.CONTENT_TYPE_LATEST)


@router.get("/", include_in_schema=False)
async def page() -> Response:
    return page_response()
