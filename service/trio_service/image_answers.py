"""POST /v1/image and POST /v1/ratio."""

import base64
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import orjson
from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel

from trio_gpu.imaging import Image
from trio_gpu.interface import (
    ImageInput,
    ImageOptions,
    as_body,
    backends,
    check_frame,
    dicom_zip,
    fit_probability,
    image_bytes,
    ratio_of_reader,
)
from trio_gpu.values.account import CHI2_EDGES, Account

from . import encoding, media, openapi
from .decoding import Upload, decode
from .intake import receive_body
from .models import EXAMPLE, Chi2Histogram, ImageAnswer, ImageQuery, RatioAnswer, RatioQuery, SharedImageQuery
from .parts import IMAGE_PARTS
from .refusals import Refusal
from .runtime import Runtime
from .settings import Settings
from .streaming import Report, lines_response

router = APIRouter()

_FILES = {"image/png": ".png", "application/gzip": ".nii.gz", "application/x-nifti": ".nii"}
_EXAMPLE = {name: value for name, value in EXAMPLE.items() if name != "method"}
_PREVIEW_SECONDS = 0.25  # and as long again as one takes to encode

Made = tuple[Image, dict[str, Any], Callable[[], BaseModel]]  # the file's image, its provenance, and the JSON answer


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _nifti(image: Image, upload: Upload) -> str:
    return _text(image_bytes(image, ".nii.gz", upload.options["frame"]))


def _dicom(images: list[Image], upload: Upload) -> str | None:
    return _text(dicom_zip(images)) if upload.options["dicom"] else None


def _viewable(image: Image, /, **volumes: np.ndarray | None) -> dict[str, Any]:
    """For a viewer: each volume as little-endian float32, with x fastest."""
    known = {name: _text(data.astype("<f4").tobytes("F")) for name, data in volumes.items() if data is not None}
    place = {"shape": image.data.shape, "voxel_mm": float(image.affine[0, 0]), "first_mm": image.affine[:3, 3].tolist()}
    return place | {"unit": image.full_unit, "volumes_base64": known}


def _previews(report: Report, iterations: int) -> Callable[[int, Image], None]:
    due = 0.0

    def preview(iteration: int, image: Image) -> None:
        nonlocal due
        if (began := time.perf_counter()) >= due:
            line = {"iteration": iteration, "iterations": iterations, "view": _viewable(image, image=image.data)}
            report(orjson.dumps(line))
            due = 2 * time.perf_counter() - began + _PREVIEW_SECONDS

    return preview


def _chi2_histogram(account: Account) -> Chi2Histogram:
    *counts, above = account.chi2_counts
    expected = -np.diff(list(map(fit_probability, CHI2_EDGES))) * sum(account.chi2_counts)
    return Chi2Histogram(edges=CHI2_EDGES.tolist(), counts=counts, expected=expected.tolist(), above=above)


def _image_options(query: SharedImageQuery, settings: Settings) -> ImageOptions:
    """Without the body, which is checked before it is read."""
    if query.iterations > settings.max_image_iterations:
        raise Refusal(422, f"iterations is over this service's limit of {settings.max_image_iterations}", "iterations")
    options = query.model_dump(include=set(ImageOptions.__dataclass_fields__) - {"select", "bq_per_ml"})
    options |= {name: options[name].split(",") for name in ("fov_mm", "centre_mm") if options[name] != "auto"}
    options |= {"most_voxels": settings.max_voxels, "most_visits": settings.max_voxel_visits}
    return ImageOptions(backend=settings.backend, threads=settings.threads, **options)


def _with_upload(options: ImageOptions, upload: Upload, query: SharedImageQuery) -> ImageOptions:
    asked = upload.options
    if asked.get("method", "trio") not in (options.method, "trio") or asked["iterations"] != query.iterations:
        raise Refusal(
            422, "an image is made from TRIO's vertices; give its method and iterations in the query", "method"
        )
    if query.mu_map and "mu_map" in upload.maps:
        raise Refusal(422, "give the mu-map as a part, or as air in the query, but not both", "mu_map")
    mu_map, ct = upload.maps.get("mu_map", query.mu_map), upload.maps.get("ct")
    placing = query.model_dump(include={"map_axes", "map_shift_mm", "align_map"})
    found = as_body(upload.reader.scanner, mu_map, ct, **placing)
    check_frame(found.mu_map.frame if found.mu_map else None, query.frame, query.dicom)
    body = None if mu_map is None and ct is None else found
    return replace(
        options, min_probability=asked["min_probability"], select=asked["select"], body=body, bq_per_ml=query.bq_per_ml
    )


def _summary(image: Image, source: ImageInput, began: float, runtime: Runtime) -> tuple[dict[str, Any], dict[str, Any]]:
    """The provenance, and the fields that the two JSON answers share."""
    account, fitted = image.account, not source.reader.holds_vertices
    backend = image.backend or backends.resolve(source.options.backend).name
    about = encoding.provenance(backend, source.reader.scanner, image.method, account, source.acquired.selection)
    if fitted:
        runtime.count(backend, about["counts"])
    shared = {"shape": list(image.data.shape), "events_used": image.events_used, "mean_error_mm": account.mean_error_mm}
    shared |= {"events_per_second": account.triples / (source.read_at - began) if fitted else None}
    return about, shared | {
        "chi2_histogram": _chi2_histogram(account),
        "image_seconds": time.perf_counter() - source.read_at,
    }


def _image(upload: Upload, options: ImageOptions, began: float, runtime: Runtime, viewed: bool) -> Made:
    if "regions" in upload.maps:
        upload.reader.account.warn("the regions have no effect on an image")
    source = ImageInput(upload.reader, options, options.photons == 2)
    image = source.image()
    about, shared = _summary(image, source, began, runtime)

    def answer() -> ImageAnswer:
        files: dict[str, Any] = {
            "png_base64": _text(image_bytes(image, ".png")),
            "nifti_gz_base64": _nifti(image, upload),
            "dicom_zip_base64": _dicom([image], upload),
        }
        view = _viewable(image, image=image.data, mu_map=image.mu_map) if viewed else None
        return ImageAnswer(**about, **shared, **files, view=view)

    return image, about, answer


def _ratio(upload: Upload, options: ImageOptions, began: float, runtime: Runtime, viewed: bool) -> Made:
    label, fraction = upload.options["calibrate_label"], upload.options["calibrate_fraction"]
    if (label is None) != (fraction is None):
        raise Refusal(422, "give both calibrate_label and calibrate_fraction, or neither", "calibrate_label")
    known = None if label is None else (label, fraction)
    ratio, source = ratio_of_reader(upload.reader, options, upload.maps.get("regions"), known)
    about, shared = _summary(ratio.fraction, source, began, runtime)

    def answer() -> RatioAnswer:
        images = {"nifti": ratio.fraction, "sigma_nifti": ratio.sigma, "activity_nifti": ratio.activity}
        files: dict[str, Any] = {f"{name}_gz_base64": _nifti(image, upload) for name, image in images.items()}
        files["dicom_zip_base64"] = _dicom([ratio.activity, ratio.fraction, ratio.sigma], upload)
        rows = zip(ratio.regions, ratio.map_shift_errors, strict=True)
        regions: Any = [
            {name: None if math.isnan(v) else v for name, v in (each._asdict() | {"map_shift_error": shift}).items()}
            for each, shift in rows
        ]
        volumes = {"image": ratio.activity.data, "mu_map": ratio.activity.mu_map, "fraction": ratio.fraction.data}
        view = _viewable(ratio.activity, **volumes, sigma=ratio.sigma.data) if viewed else None
        return RatioAnswer(**about, **shared, **files, regions=regions, view=view)

    return ratio.fraction, about, answer


async def _respond(request: Request, query: SharedImageQuery, make: Callable[..., Made]) -> Response:
    runtime: Runtime = request.app.state.runtime
    kind = media.accepted(request, (media.JSON, *_FILES, media.LINES), media.JSON)
    if query.dicom and kind in _FILES:
        raise Refusal(422, "DICOM comes within the JSON answer, so accept application/json", "dicom")
    checked = _image_options(query, runtime.settings)
    media.content_type(request, media.WITH_PARTS)
    sent = await receive_body(request, runtime.settings)

    def work(report: Report | None = None) -> Response:
        began, upload = (
            time.perf_counter(),
            decode(request, sent, query, runtime.settings, runtime.scanner, IMAGE_PARTS),
        )
        options = _with_upload(checked, upload, query)
        if report:
            report(orjson.dumps({"iteration": 0, "iterations": options.iterations}))
            options = (
                replace(options, callback=_previews(report, options.iterations))
                if options.method == "mlem"
                else options
            )
        image, about, answer = make(upload, options, began, runtime, report is not None)
        request.state.events = image.account.triples
        if kind in _FILES:
            content = image_bytes(image, _FILES[kind], query.frame)
            return Response(content, headers=encoding.headers(about), media_type=kind)
        return Response(answer().model_dump_json(), headers=encoding.headers(about), media_type=media.JSON)

    if kind != media.LINES:
        return await runtime.compute(request, work, slow=True)
    return await lines_response(
        request, lambda report: runtime.compute(request, lambda: bytes(work(report).body), slow=True)
    )


_ANSWERS = openapi.answers((*_FILES, media.LINES))


@router.post(
    "/v1/image", response_model=ImageAnswer, responses=_ANSWERS, openapi_extra=openapi.event_body(IMAGE_PARTS, _EXAMPLE)
)
async def image(request: Request, query: Annotated[ImageQuery, Query()]) -> Response:
    """Make an image of singles, events or a vertex table. With a mu-map or a CT as a second part, it is corrected.

    The answer is JSON with a summary, NIfTI, or a PNG. As application/x-ndjson, the image so far comes first,
    as iterations finish. Closing the connection ends the work.
    """
    return await _respond(request, query, _image)


@router.post(
    "/v1/ratio", response_model=RatioAnswer, responses=_ANSWERS, openapi_extra=openapi.event_body(IMAGE_PARTS, _EXAMPLE)
)
async def ratio(request: Request, query: Annotated[RatioQuery, Query()]) -> Response:
    """Map the three-photon fraction from singles and a mu-map or a CT. It answers as /v1/image does."""
    return await _respond(request, query, _ratio)
