"""Interfile, as STIR, CASToR and GATE write it: a text header, which names a raw data file."""

import math
import re

import numpy as np

from ...values.findings import Finding
from .files import File, Unreadable
from .raw import RawArray, header_lines
from .stack import Stack, three_sizes

_FORMATS = {  # the kind of number, and its bytes where the header leaves them out
    "unsigned integer": ("u", 2),
    "signed integer": ("i", 2),
    "float": ("f", 4),
    "short float": ("f", 4),
    "long float": ("f", 8),
}


class _Header:
    """Case, spaces, underscores and a leading ! mean nothing in a key."""

    def __init__(self, file: File) -> None:
        with file.open() as stream:
            entries = [line.partition(";")[0].partition(":=") for line in header_lines(stream)]
        self._values = {self._plain(key): value.strip() for key, _, value in entries[::-1] if value.strip()}

    @staticmethod
    def _plain(key: str) -> str:
        return re.sub(r"[\s_!]", "", key).lower()

    def get(self, *synonyms: str) -> str | None:
        return next((self._values[key] for key in map(self._plain, synonyms) if key in self._values), None)

    def text(self, *synonyms: str) -> str:
        if (value := self.get(*synonyms)) is None:
            raise Unreadable(f"its header has no {synonyms[0]!r}")
        return value

    def number(self, *synonyms: str, default: float | None = None) -> float:
        if default is not None and self.get(*synonyms) is None:
            return default
        return float(self.text(*synonyms).strip("{ }"))


def _slice_mm(header: _Header, pixel_mm: float) -> tuple[float, tuple[Finding, ...]]:
    """Also any doubt of it. The standard counts a slice's thickness in pixels, but GATE takes that key as mm."""
    if header.get("scaling factor (mm/pixel) [3]"):
        return header.number("scaling factor (mm/pixel) [3]"), ()
    stated = header.number("slice thickness (pixels)", "centre-centre slice separation (pixels)")
    if math.isclose(stated, pixel_mm, rel_tol=1e-4):
        return stated, ()
    is_by_medcon = header.get("NUD/rescale slope") is not None
    taken_mm = stated * pixel_mm if stated == 1 or is_by_medcon else stated
    doubt = f"has slices {stated:g} thick, which GATE reads as mm and the standard as pixels; {taken_mm:g} mm is taken"
    return taken_mm, (Finding("map-header", doubt, "state the key scaling factor (mm/pixel) [3] in its header"),)


def _dtype(header: _Header) -> np.dtype:
    if (known := _FORMATS.get(header.text("number format").lower())) is None:
        raise Unreadable(f"its number format is none of {', '.join(_FORMATS)}")
    order = ">" if (header.get("imagedata byte order") or "big").lower().startswith("big") else "<"
    return np.dtype(f"{order}{known[0]}{header.number('number of bytes per pixel', default=known[1]):.0f}")


def read_interfile(file: File) -> Stack:
    header = _Header(file)
    slices = header.number("matrix size [3]", "number of slices", "total number of images")
    sizes = header.number("matrix size [1]"), header.number("matrix size [2]"), slices
    shape = three_sizes(map(int, sizes))
    pixel_mm = [header.number(f"scaling factor (mm/pixel) [{axis}]") for axis in (1, 2)]
    slice_mm, findings = _slice_mm(header, pixel_mm[0])
    spacing_mm = np.array([*pixel_mm, slice_mm])

    stated_mm = np.array([header.number(f"first pixel offset (mm) [{axis}]", default=0) for axis in (1, 2, 3)])
    first_mm = np.where(stated_mm == 0, -spacing_mm * (np.array(shape) - 1) / 2, stated_mm)
    unstated = [name for name, mm in zip("xyz", stated_mm, strict=True) if mm == 0]
    if unstated:
        findings += (Finding("routine", f"gives no offset in {', '.join(unstated)}, and is centred there"),)

    offset = header.number("data offset in bytes", "data offset in bytes [1]", default=0)
    offset = offset or 2048 * header.number("data starting block", default=0)
    array = RawArray(file.beside(header.text("name of data file")), shape, _dtype(header), int(offset))
    slope = header.number("image scaling factor [1]", "data rescale slope", "NUD/rescale slope", default=1)
    intercept = header.number("data rescale offset", "NUD/rescale intercept", default=0)
    planes = (slope * plane + intercept for plane in array.planes())
    affine = np.column_stack([np.diag(spacing_mm), first_mm])
    return Stack(shape, affine, planes, array.dtype.itemsize, findings=findings)
