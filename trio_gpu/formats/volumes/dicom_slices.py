"""One DICOM file's slices: where each lies, and its pixels. A classic file has one, and an enhanced file many."""

import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...values.errors import need
from ..containers.limits import Limits
from .files import File, Unreadable

PADDING_HU = -2000  # below air, so that it is not taken for a measurement of air
_GROUPS = (  # in which an enhanced file keeps what a classic one has at its top
    "PlanePositionSequence",
    "PlaneOrientationSequence",
    "PixelMeasuresSequence",
    "PixelValueTransformationSequence",
    "CTXRayDetailsSequence",
)
_DEFLATED = b"1.2.840.10008.1.2.1.99"


@dataclass(frozen=True, eq=False)
class Slice:
    file: File
    index: int  # within its file
    uid: str
    series_uid: str
    series: str  # for a listing
    number: int | None
    shape: tuple[int, int]  # columns, rows
    first_mm: np.ndarray  # in LPS
    steps_mm: np.ndarray  # (3, 2): from one column to the next, and from one row to the next
    thickness_mm: float
    slope: float
    intercept: float
    kvp: float | None


def dataset_of(file: File, limits: Limits, pixels: bool = False) -> Any:
    with file.open() as stream:
        if limits.apply and _DEFLATED in stream.read():
            raise Unreadable("the service takes no deflated DICOM; put the plain files into the zip")
        stream.seek(0)
        return need("pydicom", "maps").dcmread(stream, stop_before_pixels=not pixels, force=True)


def _elements(dataset: Any, index: int) -> list[Any]:
    """The places in which a slice's element may stand, the most particular first."""
    groups = [*dataset.get("PerFrameFunctionalGroupsSequence", [])[index : index + 1]]
    groups += dataset.get("SharedFunctionalGroupsSequence", [])
    return [*(item for group in groups for name in _GROUPS for item in group.get(name, [])), dataset]


def _slice(file: File, dataset: Any, index: int) -> Slice | None:
    holders = _elements(dataset, index)

    def value(keyword: str, default: Any = None) -> Any:
        return next((found for each in holders if (found := each.get(keyword)) not in (None, "")), default)

    position, orientation, spacing = map(value, ("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing"))
    if position is None or orientation is None or spacing is None:
        return None
    modality, series_number = value("Modality"), value("SeriesNumber")
    number = None if int(value("NumberOfFrames", 1)) > 1 else value("InstanceNumber")
    return Slice(
        file,
        index,
        uid=f"{value('SOPInstanceUID', file.name)} {index}",
        series_uid=str(value("SeriesInstanceUID", "")),
        series=f"{modality if modality in ('CT', 'MR', 'PT', 'NM') else 'other'} series {int(series_number or 0)}",
        number=None if number is None else int(number),
        shape=(int(dataset.Columns), int(dataset.Rows)),
        first_mm=np.array(position, float).reshape(3),
        steps_mm=np.array(orientation, float).reshape(2, 3).T * np.array(spacing, float)[::-1],
        thickness_mm=float(value("SliceThickness", 0)),
        slope=float(value("RescaleSlope", 1)),
        intercept=float(value("RescaleIntercept", 0)),
        kvp=float(value("KVP", 0)) or None,
    )


def slices_of(file: File, limits: Limits) -> list[Slice]:
    """None for a report, a screenshot or a localizer."""
    dataset = dataset_of(file, limits)
    if "Rows" not in dataset or dataset.get("SamplesPerPixel", 1) != 1 or "LOCALIZER" in dataset.get("ImageType", ""):
        return []
    if "SegmentSequence" in dataset:
        raise Unreadable("a DICOM segmentation is not read; export it as a label map, in NIfTI or NRRD")
    count = max(len(dataset.get("PerFrameFunctionalGroupsSequence", [])), 1)
    return [found for index in range(count) if (found := _slice(file, dataset, index))]


def _decoded(dataset: Any, index: int) -> np.ndarray:
    """The JPEG family, which pydicom leaves to others. The result cannot be larger than the header says."""
    uid, codecs, syntax = need("pydicom.uid", "maps"), need("imagecodecs", "maps"), dataset.file_meta.TransferSyntaxUID
    count, shape = int(dataset.get("NumberOfFrames") or 1), (dataset.Rows, dataset.Columns)
    stream = need("pydicom.encaps", "maps").get_frame(dataset.PixelData, index, number_of_frames=count)
    if syntax in uid.JPEG2000TransferSyntaxes:
        if struct.unpack_from(">2I", stream, stream.index(b"\xff\x4f\xff\x51") + 8) != shape[::-1]:
            raise Unreadable("a slice's compressed pixels are not of the size that its header gives")
        decode = codecs.jpeg2k_decode
    else:
        decode = codecs.jpegls_decode if syntax in uid.JPEGLSTransferSyntaxes else codecs.jpeg_decode
    stored = decode(stream, out=bytearray(2 * shape[0] * shape[1])).reshape(shape).astype(np.int32)
    spare_bits = 32 - dataset.BitsStored
    return (stored << spare_bits) >> spare_bits if dataset.PixelRepresentation else stored


def _stored(dataset: Any, index: int) -> np.ndarray:
    uid = need("pydicom.uid", "maps")
    if "TransferSyntaxUID" not in dataset.file_meta:
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    jpeg_family = uid.JPEGTransferSyntaxes + uid.JPEGLSTransferSyntaxes + uid.JPEG2000TransferSyntaxes
    if dataset.file_meta.TransferSyntaxUID in jpeg_family:
        return _decoded(dataset, index)
    return need("pydicom.pixels", "maps").pixel_array(dataset, index=index)


def _padding(dataset: Any, stored: np.ndarray) -> np.ndarray:
    """Compared as 16-bit patterns, since writers disagree on whether the padding value has a sign."""
    first = dataset.PixelPaddingValue
    low, high = sorted(int(each) for each in (first, dataset.get("PixelPaddingRangeLimit", first)))
    return (stored.astype(np.int32) - low) % 2**16 <= high - low


def values_of(one: Slice, dataset: Any) -> np.ndarray:
    """(column, row), rescaled."""
    stored = _stored(dataset, one.index)
    values = stored * np.float32(one.slope) + np.float32(one.intercept)
    if dataset.get("PixelPaddingValue") is not None:
        values[_padding(dataset, stored)] = PADDING_HU if dataset.get("Modality") == "CT" else 0
    return values.T
