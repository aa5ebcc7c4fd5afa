"""CT series with the traits of a clinic's, written by pydicom. The patient is made up."""

import io
import zipfile

import numpy as np
import pydicom
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, generate_uid

PATIENT = "Phantom^Water"


def slice_of(hounsfield, first_mm, spacing_mm, signed=True, **elements):
    """`hounsfield` is (column, row)."""
    dataset = pydicom.Dataset()
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    stored = np.rint(hounsfield.T + (0 if signed else 1024)).astype("<i2" if signed else "<u2", order="C")
    dataset.set_pixel_data(stored, "MONOCHROME2", 16 if signed else 12)
    dataset.update(
        {
            "SOPClassUID": CTImageStorage,
            "Modality": "CT",
            "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"],
            "PatientName": PATIENT,
            "PatientID": "0042",
            "PatientPosition": "HFS",
            "KVP": 120,
            "SeriesNumber": 2,
            "ImagePositionPatient": [f"{mm:.3f}" for mm in first_mm],
            "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
            "PixelSpacing": [float(spacing_mm[1]), float(spacing_mm[0])],
            "SliceThickness": float(spacing_mm[2]),
            "RescaleSlope": 1,
            "RescaleIntercept": 0 if signed else -1024,
        }
        | elements
    )
    return dataset


def write_series(folder, hounsfield, first_mm=(-20, -130, 760), spacing_mm=(1.5, 2, 3), z_mm=None, **elements):
    """Gives the files in the slices' order, which their names do not follow."""
    folder.mkdir(exist_ok=True, parents=True)
    uids = {name: generate_uid() for name in ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID")}
    count = hounsfield.shape[2]
    z_mm = spacing_mm[2] * np.arange(count) if z_mm is None else z_mm
    paths = [folder / f"I{name}" for name in np.random.default_rng(0).permutation(count)]
    for k, path in enumerate(paths):
        place = np.add(first_mm, [0, 0, z_mm[k]])
        dataset = slice_of(hounsfield[..., k], place, spacing_mm, **{"InstanceNumber": count - k} | uids | elements)
        dataset.save_as(path, enforce_file_format=True)
    return paths


def zipped(folder):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for path in folder.rglob("*"):
            archive.write(path, path.relative_to(folder.parent))
    return content.getvalue()
