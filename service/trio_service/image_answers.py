"""From a request's options to an image or a ratio, and its answer."""

import base64
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import BaseModel

from trio_gpu.imaging import Image
from trio_gpu.interface import (
    ImageInput,
    ImageOptions,
    as_body,
    backends,
    check_frame,
    dicom_zip,
    image_bytes,
    ratio_of_reader,
    ratio_png,
    region_table,
    table_bytes,
)

from . import encoding
from .decoding import Upload
from .models import ImageAnswer, ImageChoices, RatioAnswer
from .refusals import Refusal
from .settings import Settings

FILES = {"image/png": ".png", "application/gzip": ".nii.gz", "application/x-nifti": ".nii"}

Made = tuple[Image, dict[str, Any], Callable[[], BaseModel]]  # the file's image, its provenance, and the JSON answer


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _nifti(image: Image, upload: Upload) -> str:
    return _text(image_bytes(image, ".nii.gz", upload.options["frame"]))


def _dicom(images: list[Image], upload: Upload) -> str | None:
    return _text(dicom_zip(images)) if upload.options["dicom"] else None


def viewable(image: Image, /, **volumes: np.ndarray | None) -> dict[str, Any]:
    """For a viewer: each volume as little-endian float32, with x fastest."""
    known = {name: _text(data.astype("<f4").tobytes("F")) for name, data in volumes.items() if data is not None}
    place = {"shape": image.data.shape, "voxel_mm": float(image.affine[0, 0]), "first_mm": image.affine[:3, 3].tolist()}
    return place | {"unit": image.full_unit, "volumes_base64": known}


def with_lists(options: dict[str, Any]) -> dict[str, Any]:
    given = [name for name in ("fov_mm", "centre_mm") if options[name] not in (None, "auto")]
    return options | {name: options[name].split(",") for name in given}


def checked_options(query: ImageChoices, settings: Settings) -> ImageOptions:
    """Without the body, which is checked before it is read."""
    if query.iterations > settings.max_image_iterations:
        raise Refusal(422, f"iterations is over this service's limit of {settings.max_image_iterations}", "iterations")
    options = query.model_dump(include=set(ImageOptions.__dataclass_fields__) - {"select", "bq_per_ml"})
    options |= {"most_voxels": settings.max_voxels, "most_visits": settings.max_voxel_visits}
    return ImageOptions(backend=settings.backend, threads=settings.threads, **with_lists(options))


def with_upload(options: ImageOptions, upload: Upload, query: ImageChoices) -> ImageOptions:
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


def _summary(image: Image, source: ImageInput, began: float) -> tuple[dict[str, Any], dict[str, Any]]:
    """The provenance, and the fields that the two JSON answers share."""
    account, fitted = image.account, not source.reader.holds_vertices
    backend = image.backend or backends.resolve(source.options.backend).name
    about = encoding.provenance(backend, source.reader.scanner, image.method, account, source.acquired.selection)
    shared = {"shape": list(image.data.shape), "events_used": image.events_used, "mean_error_mm": account.mean_error_mm}
    shared |= {"events_per_second": account.triples / (source.read_at - began) if fitted else None}
    return about, shared | {
        "chi2_histogram": encoding.chi2_histogram(account),
        "image_seconds": time.perf_counter() - source.read_at,
    }


def image(upload: Upload, options: ImageOptions, began: float, viewed: bool) -> Made:
    if "regions" in upload.maps:
        upload.reader.account.find("idle-option", "the regions have no effect on an image")
    source = ImageInput(upload.reader, options, options.photons == 2, options.results())
    image = source.image()
    about, shared = _summary(image, source, began)

    def answer() -> ImageAnswer:
        files: dict[str, Any] = {
            "png_base64": _text(image_bytes(image, ".png")),
            "nifti_gz_base64": _nifti(image, upload),
            "dicom_zip_base64": _dicom([image], upload),
        }
        view = viewable(image, image=image.data, mu_map=image.mu_map) if viewed else None
        return ImageAnswer(**about, **shared, **files, view=view)

    return image, about, answer


def ratio(upload: Upload, options: ImageOptions, began: float, viewed: bool) -> Made:
    label, fraction = upload.options["calibrate_label"], upload.options["calibrate_fraction"]
    if (label is None) != (fraction is None):
        raise Refusal(422, "give both calibrate_label and calibrate_fraction, or neither", "calibrate_label")
    known = None if label is None else (label, fraction)
    ratio, source = ratio_of_reader(upload.reader, options, upload.maps.get("regions"), known)
    about, shared = _summary(ratio.fraction, source, began)

    def answer() -> RatioAnswer:
        images = {"nifti": ratio.fraction, "sigma_nifti": ratio.sigma, "activity_nifti": ratio.activity}
        files: dict[str, Any] = {f"{name}_gz_base64": _nifti(image, upload) for name, image in images.items()}
        files["png_base64"] = _text(ratio_png(ratio))
        files["regions_csv_base64"] = _text(bytes(table_bytes([region_table(ratio)], {}, as_text=True)))
        files["dicom_zip_base64"] = _dicom([ratio.activity, ratio.fraction, ratio.sigma], upload)
        rows = zip(ratio.regions, ratio.map_shift_errors, strict=True)
        regions: Any = [
            {name: None if math.isnan(v) else v for name, v in (each._asdict() | {"map_shift_error": shift}).items()}
            for each, shift in rows
        ]
        volumes = {"image": ratio.activity.data, "mu_map": ratio.activity.mu_map, "fraction": ratio.fraction.data}
        view = viewable(ratio.activity, **volumes, sigma=ratio.sigma.data) if viewed else None
        return RatioAnswer(**about, **shared, **files, regions=regions, view=view)

    return ratio.fraction, about, answer
