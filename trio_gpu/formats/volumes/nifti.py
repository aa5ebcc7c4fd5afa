"""NIfTI and Analyze, through nibabel. A file and an image in memory take the same way from `stack_of` on."""

import io
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...values.findings import Finding
from ...values.volume import Frame
from ..containers.limits import Limits
from .files import File, OnDisk, Unreadable, gunzipped
from .stack import Stack, three_sizes

_SLAB_VOXELS = 2**23
_MM = {"meter": 1e3, "micron": 1e-3}
_AGREE_MM = 0.5


def load_image(file: File, limits: Limits) -> Any:
    import nibabel  # here, as it takes a quarter of a second

    if isinstance(file, OnDisk):
        return nibabel.load(file.path, keep_file_open=True)
    stream: Any = gunzipped(file, limits)
    head = stream.read(348)
    stream.seek(0)
    if head[4:7] == b"n+2":
        return nibabel.Nifti2Image.from_stream(stream)
    if head[344:347] == b"n+1":
        return nibabel.Nifti1Image.from_stream(stream)
    data = file.beside(re.sub(r"\.hdr(?=(\.gz)?$)", ".img", file.name))
    streams = {"header": stream, "image": gunzipped(data, limits), "mat": io.BytesIO()}
    kind = nibabel.Nifti1Pair if head[344:347] == b"ni1" else nibabel.Spm2AnalyzeImage
    return kind.from_file_map({name: nibabel.FileHolder(fileobj=each) for name, each in streams.items()})


def _planes(values: Any, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    step = max(_SLAB_VOXELS // (shape[0] * shape[1]), 1)
    for first in range(0, shape[2], step):
        slab = np.asarray(values[:, :, first : first + step], np.float32)
        yield from np.moveaxis(slab.reshape(*shape[:2], -1), 2, 0)


def _forms_disagree(header: Any, shape: tuple[int, ...]) -> tuple[Finding, ...]:
    if not (header["sform_code"] and header["qform_code"]):
        return ()
    sform, corners = header.get_sform(), np.array([*itertools.product(*((0, n - 1) for n in shape), [1])])
    apart_mm = np.linalg.norm(corners @ (sform - header.get_qform()).T, axis=1).max()
    if apart_mm <= _AGREE_MM:
        return ()
    text = f"has a qform and an sform that disagree by up to {apart_mm:.3g} mm. The sform is used, but ITK may differ"
    return (Finding("map-header", text, "save it with the right one as both"),)


def stack_of(image: Any, needs_place: bool) -> Stack:
    """Of a nibabel image, or anything else with an `affine` and `data`."""
    values = image.dataobj if hasattr(image, "dataobj") else np.asarray(image.data)
    header: Any = getattr(image, "header", None)
    shape, affine = three_sizes(values.shape), np.asarray(image.affine, float)[:3]
    findings: tuple[Finding, ...] = ()
    if hasattr(header, "get_sform"):
        if needs_place and not (header["sform_code"] or header["qform_code"]):
            raise Unreadable("it has no affine, so its place in the scanner is unknown")
        affine, findings = affine * _MM.get(header.get_xyzt_units()[0], 1), _forms_disagree(header, shape)
    elif hasattr(header, "default_x_flip"):
        text = "is Analyze, which records no axes. As in nibabel and SPM, its first index runs along -x"
        findings = (Finding("routine", text),)
    return Stack(shape, affine, _planes(values, shape), values.dtype.itemsize, Frame(), None, findings)
