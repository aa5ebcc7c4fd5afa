"""POST /v1/image."""

import base64
import time
from dataclasses import replace
from typing import Annotated

import numpy as np
from fastapi import APIRouter, Query, Request, Response

from trio_gpu import Vertices
from trio_gpu.imaging import Image
from trio_gpu.interface import ImageOptions, backends, fit_probability, image_bytes, image_of_reading

from . import encoding, media, openapi
from .decoding import Upload, decode
from .intake import receive_body
from .models import EXAMPLE, Chi2Histogram, ImageAnswer, ImageQuery
from .refusals import Refusal
from .runtime import Runtime
from .settings import Settings

router = APIRouter()

_FILES = {"image/png": ".png", "application/gzip": ".nii.gz", "application/x-nifti": ".nii"}
_CHI2_EDGES = np.linspace(0, 20, 41)


class _Tally:
    """Watches the vertices go by."""

    def __init__(self) -> None:
        self.began = self.fitted = time.perf_counter()
        self.counts = np.zeros(len(_CHI2_EDGES), int)
        self.backends: set[str] = set()

    def __call__(self, vertices: Vertices) -> None:
        self.counts += np.histogram(vertices.chi2[np.isfinite(vertices.chi2)], [*_CHI2_EDGES, np.inf])[0]
        self.fitted = time.perf_counter()
        self.backends.add(vertices.backend)

    def histogram(self) -> Chi2Histogram:
        expected = -np.diff(list(map(fit_probability, _CHI2_EDGES))) * self.counts.sum()
        *counts, above = self.counts.tolist()
        return Chi2Histogram(edges=_CHI2_EDGES.tolist(), counts=counts, expected=expected.tolist(), above=above)


def _image_options(query: ImageQuery, settings: Settings) -> ImageOptions:
    if query.iterations > settings.max_image_iterations:
        raise Refusal(422, f"iterations is over this service's limit of {settings.max_image_iterations}", "iterations")
    options = query.model_dump(exclude={"scanner", "units", "decimal", "smear"})
    options |= {name: options[name].split(",") for name in ("fov_mm", "centre_mm")}
    options |= {"most_voxels": settings.max_voxels, "most_visits": settings.max_voxel_visits}
    return ImageOptions(backend=settings.backend, threads=settings.threads, **options)


def _image(upload: Upload, query: ImageQuery, chosen: ImageOptions, tally: _Tally) -> Image:
    if upload.options["method"] not in (query.method, "trio") or upload.options["iterations"] != query.iterations:
        raise Refusal(
            422, "an image is made from TRIO's vertices; give its method and iterations in the query", "method"
        )
    chosen = replace(chosen, min_probability=upload.options["min_probability"])
    return image_of_reading(upload.reading, chosen, tally)


@router.post(
    "/v1/image",
    response_model=ImageAnswer,
    responses=openapi.answers(_FILES),
    openapi_extra=openapi.event_body({name: value for name, value in EXAMPLE.items() if name != "method"}),
)
async def image(request: Request, query: Annotated[ImageQuery, Query()]) -> Response:
    """Make an image of events or of a vertex table: as JSON with a summary, as NIfTI, or as a PNG."""
    runtime: Runtime = request.app.state.runtime
    kind, chosen = media.accepted(request, (media.JSON, *_FILES), media.JSON), _image_options(query, runtime.settings)
    media.content_type(request)
    sent = await receive_body(request, runtime.settings)

    def work() -> Response:
        tally = _Tally()
        upload = decode(request, sent, query, runtime.settings, runtime.scanner)
        made = _image(upload, query, chosen, tally)
        seconds, account, fitted = time.perf_counter() - tally.fitted, made.account, "" not in tally.backends
        backend = made.backend or backends.resolve(chosen.backend).name
        about, request.state.events = (
            encoding.provenance(backend, upload.reading.scanner, made.method, account),
            account.triples,
        )
        if fitted:
            runtime.count(backend, about["counts"])
        if kind in _FILES:
            return Response(image_bytes(made, _FILES[kind]), headers=encoding.headers(about), media_type=kind)
        answer = ImageAnswer(
            shape=list(made.data.shape),
            events_used=made.events_used,
            mean_error_mm=account.mean_error_mm,
            chi2_histogram=tally.histogram(),
            events_per_second=account.triples / (tally.fitted - tally.began) if fitted else None,
            image_seconds=seconds,
            png_base64=base64.b64encode(image_bytes(made, ".png")).decode(),
            nifti_gz_base64=base64.b64encode(image_bytes(made, ".nii.gz")).decode(),
            **about,
        )
        return Response(answer.model_dump_json(), headers=encoding.headers(about), media_type=media.JSON)

    return await runtime.compute(work, slow=True)
