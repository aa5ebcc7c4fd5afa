"""An image as a classic DICOM PET series, in the study and the frame of reference of the CT that corrected it."""

import datetime
import io
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ...values.errors import need
from ...values.image import Image
from ...values.volume import LPS_TO_RAS, Frame
from ...version import __version__

_UNITS = {"Bq/mL": "BQML", "decays": "PROPCNTS"}
_SERIES_NUMBERS = {"three-photon fraction": 9004, "standard error": 9005}  # an image's is 9000 and its photons
_UNKNOWN = (  # elements that must be there, and may be empty
    "PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber "
    "ReferringPhysicianName PositionReferenceIndicator CollimatorType AcquisitionDate AcquisitionTime "
    "ActualFrameDuration Laterality"
)
_EMPTY = "RadiopharmaceuticalInformationSequence PatientOrientationCodeSequence PatientGantryRelationshipCodeSequence"


def _axial(image: Image, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """The data with their indices rising to the left, the back and the head, and the first voxel's place in LPS."""
    affine = LPS_TO_RAS @ frame.to_ras @ image.affine
    order = np.abs(affine[:3, :3]).argmax(axis=1)
    falls = affine[np.arange(3), order] < 0
    corner = np.zeros(3)
    corner[order[falls]] = np.array(image.data.shape)[order[falls]] - 1
    return np.flip(image.data.transpose(order), tuple(np.flatnonzero(falls))), affine[:3] @ [*corner, 1]


def _copy_study(study: Mapping[str, bytes], dataset: Any) -> None:
    pydicom = need("pydicom", "maps")
    for name, value in study.items():
        tag = pydicom.tag.Tag(name)
        if value and name != "PatientPosition":  # which a PET series gives by codes
            kind = pydicom.datadict.dictionary_VR(tag)
            dataset[tag] = pydicom.dataelem.RawDataElement(tag, kind, len(value), value, 0, False, True)


def _series(image: Image, study: Mapping[str, bytes], shape: tuple[int, ...]) -> Any:
    """What all slices share."""
    pydicom, now = need("pydicom", "maps"), datetime.datetime.now()
    dataset, voxel_mm = pydicom.Dataset(), f"{image.affine[0, 0]:.8g}"
    content = image.unit if image.unit in _SERIES_NUMBERS else f"{image.photons}-photon {image.full_unit}"
    values: dict[str, Any] = dict.fromkeys(_UNKNOWN.split()) | {name: [] for name in _EMPTY.split()}
    values |= {name: pydicom.uid.generate_uid(None) for name in ("StudyInstanceUID", "FrameOfReferenceUID")}
    dataset.update(values)
    dataset.update(
        {
            "SOPClassUID": pydicom.uid.PositronEmissionTomographyImageStorage,
            "SeriesInstanceUID": pydicom.uid.generate_uid(None),
            "SeriesNumber": _SERIES_NUMBERS.get(image.unit, 9000 + image.photons),
            "SeriesDescription": f"trio-gpu {content}" + ", has warnings" * bool(image.account.warnings),
            "SeriesDate": f"{now:%Y%m%d}",
            "SeriesTime": f"{now:%H%M%S}",
            "ImageComments": ascii(" ".join(["For research only.", *image.account.warnings]))[1:-1][:10_000],
            "Modality": "PT",
            "Manufacturer": "trio-gpu",
            "SoftwareVersions": __version__,
            "ImageType": ["DERIVED", "PRIMARY"],
            "SeriesType": ["STATIC", "IMAGE"],
            "Units": _UNITS.get(image.unit, "NONE"),
            "CountsSource": "EMISSION",
            "CorrectedImage": ["ATTN", "SCAT", "NORM"],
            "DecayCorrection": "NONE",
            "FrameReferenceTime": 0,
            "NumberOfSlices": shape[2],
            "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
            "PixelSpacing": [voxel_mm, voxel_mm],
            "SliceThickness": voxel_mm,
            "RescaleIntercept": 0,
        }
    )
    _copy_study(study, dataset)
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    return dataset


def dicom_files(image: Image) -> Iterator[tuple[str, bytes]]:
    """Each slice's name and content. One slope serves all, since some readers take only the first. NaN becomes 0."""
    assert image.frame is not None and image.frame.study is not None
    data, first_mm = _axial(image, image.frame)
    data, dataset = np.nan_to_num(data, posinf=0, neginf=0), _series(image, image.frame.study, data.shape)
    dataset.RescaleSlope = f"{float(np.abs(data).max()) / 32_000 or 1:.6e}"
    for k, plane in enumerate(data.T):
        dataset.set_pixel_data(np.rint(plane / float(dataset.RescaleSlope)).astype("<i2", order="C"), "MONOCHROME2", 16)
        dataset.InstanceNumber = dataset.ImageIndex = k + 1
        dataset.ImagePositionPatient = [f"{mm:.4f}" for mm in first_mm + np.array([0, 0, k * image.affine[0, 0]])]
        content = io.BytesIO()
        dataset.save_as(content, enforce_file_format=True)
        yield f"{dataset.SeriesNumber}-{k + 1:04}.dcm", content.getvalue()
