"""NRRD, as 3D Slicer and ITK write it. pynrrd reads the header, and never opens a file."""

import io
from typing import Any

import numpy as np

from ...values.errors import need
from ...values.volume import Frame
from .files import File, Unreadable
from .raw import RawArray, header_lines
from .stack import Stack, three_sizes

_PACKINGS = {"raw": "", "gzip": "zlib", "gz": "zlib", "bzip2": "bzip2", "bz2": "bzip2"}
_SIGNS_TO_RAS = {"right-anterior-superior": (1, 1), "ras": (1, 1), "left-anterior-superior": (-1, 1), "las": (-1, 1)}
_MM = {"m": 1e3, "cm": 10, "um": 1e-3, "micron": 1e-3, "microns": 1e-3}


def _dtype(header: dict[str, Any]) -> np.dtype:
    """NRRD has forty names for its types. pynrrd knows them, and tells by reading one value."""
    one = {"dimension": 1, "sizes": np.array([1]), "encoding": "raw", "endian": header.get("endian", "little")}
    return need("nrrd", "maps").read_data(one | {"type": header["type"]}, io.BytesIO(bytes(8))).dtype


def _affine(header: dict[str, Any], axes: np.ndarray) -> np.ndarray:
    if "space directions" in header:
        steps = np.array(header["space directions"], float)[axes].T
    elif "spacings" in header:
        steps = np.diag(np.array(header["spacings"], float)[axes])
    else:
        raise Unreadable("its header gives no voxel size")
    unit = _MM.get(header.get("space units", ["mm"])[0], 1)
    return unit * np.column_stack([steps, header.get("space origin", np.zeros(3))])


def read_nrrd(file: File) -> Stack:
    with file.open() as stream:
        header = need("nrrd", "maps").read_header(header_lines(stream))
        header_bytes = stream.tell()
    fields = {key.replace(" ", ""): value for key, value in header.items()}
    sizes = np.array(header["sizes"])
    axes = np.arange(len(sizes))[1:] if len(sizes) == 4 and sizes[0] == 1 else np.arange(len(sizes))
    shape, packing, skipped = three_sizes(sizes[axes]), _PACKINGS.get(header["encoding"]), fields.get("byteskip", 0)
    if packing is None or fields.get("lineskip") or (packing and skipped):
        raise Unreadable("only one raw, gzip or bzip2 array is read; save it in one of those encodings")
    if "datafile" in fields:
        array = RawArray(file.beside(fields["datafile"]), shape, _dtype(header), skipped, packing)
    else:
        array = RawArray(file, shape, _dtype(header), header_bytes + skipped if skipped >= 0 else -1, packing)
    signs = _SIGNS_TO_RAS.get(header.get("space", "").lower(), (-1, -1))
    frame = Frame(np.diag([*signs, 1.0, 1]))
    return Stack(shape, _affine(header, axes[:3]), array.planes(), array.dtype.itemsize, frame)
