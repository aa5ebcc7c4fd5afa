"""NIfTI volumes, whose affine gives scanner millimetres."""

import math
import os
from typing import Any

import numpy as np

from ...values.errors import BusyError, InputError, need
from ...values.volume import Volume
from ..containers.limits import Limits


def _volume(image: Any, where: str, what: str, field: str) -> Volume:
    shape = image.shape
    if len(shape) < 3 or math.prod(shape) != math.prod(shape[:3]):
        raise InputError(f"{where}: {what} has three dimensions, not the shape {shape}", field)
    if field != "source" and not (image.header["sform_code"] or image.header["qform_code"]):
        raise InputError(f"{where}: it has no affine, so its place in the scanner is unknown", field)
    data = np.ascontiguousarray(image.get_fdata(dtype=np.float32).reshape(shape[:3]))
    unit = {"meter": 1e3, "micron": 1e-3}.get(image.header.get_xyzt_units()[0], 1)
    return Volume(data, image.affine[:3] * unit, where)


def read_volume(given: str | os.PathLike[str] | bytes, what: str, field: str, limits: Limits | None = None) -> Volume:
    """From a file, or from the bytes of one that is not compressed."""
    nibabel, where = need("nibabel", "image"), field if isinstance(given, bytes) else str(given)
    if not isinstance(given, bytes) and not os.path.isfile(given):
        raise InputError(f"{where}: cannot be read as NIfTI (no such file)", field)
    try:
        image = nibabel.Nifti1Image.from_bytes(given) if isinstance(given, bytes) else nibabel.load(given)
        (limits or Limits()).check(4 * math.prod(map(int, image.shape)))
        return _volume(image, where, what, field)
    except (InputError, BusyError, MemoryError):
        raise
    except Exception as error:  # nibabel, gzip and zlib each have their own
        raise InputError(f"{where}: cannot be read as NIfTI ({error})", field) from error
