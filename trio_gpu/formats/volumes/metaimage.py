"""MetaImage, as ITK and GATE write it: a header and its data in one .mha file, or in a .mhd and a .raw."""

import numpy as np

from ...values.findings import Finding
from .files import File, Unreadable
from .raw import RawArray, header_lines
from .stack import Stack, three_sizes

_SIGNED = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"}
_TYPES = _SIGNED | {f"U{name}": f"u{code[1]}" for name, code in _SIGNED.items()} | {"FLOAT": "f4", "DOUBLE": "f8"}


def _header(file: File) -> tuple[dict[str, str], int]:
    """Its fields, and where it ends."""
    fields = {}
    with file.open() as stream:
        for line in header_lines(stream):
            key, _, value = line.partition("=")
            fields[key.strip()] = value.strip()
            if "ElementDataFile" in fields:
                break
        if missing := [key for key in ("DimSize", "ElementType", "ElementDataFile") if key not in fields]:
            raise Unreadable(f"its header has no {missing[0]}")
        return fields, stream.tell()


def read_metaimage(file: File) -> Stack:
    fields, header_bytes = _header(file)

    def numbers(synonyms: str, default: np.ndarray) -> np.ndarray:
        stated = [fields[key] for key in synonyms.split() if key in fields]
        return np.array(stated[0].split(), float).reshape(default.shape) if stated else default

    def is_set(synonyms: str, default: str = "False") -> bool:
        return any(fields.get(key, default)[:1] in ("T", "t", "1") for key in synonyms.split())

    sizes, name = fields["DimSize"].split(), fields["ElementDataFile"]
    shape = three_sizes(map(int, [*sizes, fields.get("ElementNumberOfChannels", "1")][: None if sizes[2:] else -1]))
    code = _TYPES.get(fields["ElementType"].removeprefix("MET_"))
    if code is None or not is_set("BinaryData", "True") or name.startswith("LIST") or "%" in name:
        raise Unreadable("only one binary array of plain numbers is read; save it as .mha")
    dtype = np.dtype((">" if is_set("BinaryDataByteOrderMSB ElementByteOrderMSB") else "<") + code)
    packing = "zlib" if is_set("CompressedData") else ""
    if name.upper() == "LOCAL":
        array = RawArray(file, shape, dtype, header_bytes, packing)
    else:
        array = RawArray(file.beside(name), shape, dtype, int(fields.get("HeaderSize", 0)), packing)

    directions = numbers("TransformMatrix Rotation Orientation", np.eye(len(sizes)))[:3, :3].T
    spacing_mm = numbers("ElementSpacing ElementSize", np.ones(len(sizes)))[:3]
    first_mm = numbers("Offset Origin Position", np.zeros(len(sizes)))[:3]
    findings: tuple[Finding, ...] = ()
    if not {"ElementSpacing", "ElementSize"} & set(fields):
        findings = (Finding("map-header", "gives no voxel size, so 1 mm is taken", "state its ElementSpacing"),)
    affine = np.column_stack([directions * spacing_mm, first_mm])
    return Stack(shape, affine, array.planes(), dtype.itemsize, findings=findings)
