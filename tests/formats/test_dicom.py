"""DICOM in and out, against dcm2niix and SimpleITK, and compressed by DCMTK and GDCM."""

import logging
import shutil
import subprocess
import sys

import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK
from conftest import require
from series import PATIENT, write_series, zipped

from trio_gpu import InputError
from trio_gpu.formats.containers.limits import Limits
from trio_gpu.formats.volumes import read_volume
from trio_gpu.values.account import Account
from trio_gpu.values.image import Image
from trio_gpu.values.placement import as_placement

HU = np.random.default_rng(0).integers(-1000, 2000, (36, 40, 8)).astype(float)


def read(given, limits=None):
    return read_volume(given, "a CT", "ct", limits)


def run(*words):
    require(shutil.which(words[0]), words[0])
    subprocess.run(list(map(str, words)), check=True, capture_output=True)


def by_dcm2niix(folder):
    run("dcm2niix", "-z", "n", "-b", "n", "-f", "converted", "-o", folder.parent, folder)
    return nibabel.load(folder.parent / "converted.nii")


def by_simpleitk(folder):
    image = SimpleITK.ReadImage(SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder)), SimpleITK.sitkFloat32)
    SimpleITK.WriteImage(image, folder.parent / "itk.nii")
    return nibabel.load(folder.parent / "itk.nii")


def at_voxels_of(theirs, volume):
    """Our values at the other reader's voxels, by their places in the patient."""
    index = np.indices(theirs.shape).reshape(3, -1).T
    places = nibabel.affines.apply_affine(np.linalg.inv(volume.frame.to_ras) @ theirs.affine, index)
    ours = nibabel.affines.apply_affine(np.vstack([volume.to_index, [0, 0, 0, 1]]), places) - 0.5
    assert np.abs(ours - np.rint(ours)).max() < 0.01
    return volume.at(*places.T, outside=np.nan).reshape(theirs.shape)


@pytest.mark.parametrize("other", [by_dcm2niix, by_simpleitk])
@pytest.mark.parametrize(
    "elements", [{}, {"signed": False, "PatientPosition": "FFP", "ImageOrientationPatient": [-1, 0, 0, 0, -1, 0]}]
)
def test_voxel_by_voxel_as_other_readers(tmp_path, other, elements):
    write_series(tmp_path / "ct", HU, **elements)
    theirs = other(tmp_path / "ct")
    assert np.array_equal(at_voxels_of(theirs, read(tmp_path / "ct")), theirs.get_fdata())


@pytest.mark.parametrize(
    ("position", "left", "head"),
    [("HFS", "x", "z"), ("HFP", "-x", "z"), ("FFS", "-x", "-z"), ("FFP", "x", "-z"), ("HFDL", "y", "z"),
     ("HFDR", "-y", "z"), ("FFDL", "y", "-z"), ("FFDR", "-y", "-z")],
)  # fmt: skip
def test_the_patient_s_left_and_head_in_the_equipment_s_frame(tmp_path, position, left, head):
    """Facing the gantry, x is to the right, y down and z inward."""
    write_series(tmp_path, HU, PatientPosition=position)
    steps = read(tmp_path).affine[:, :3]
    names = ["-" * int(step.sum() < 0) + "xyz"[np.abs(step).argmax()] for step in steps.T]
    assert (names[0], names[2]) == (left, head) and np.linalg.det(steps) > 0


@pytest.mark.parametrize("signed", [True, False])
@pytest.mark.parametrize(
    "command",
    ["dcmcjpeg +e1", "dcmcjpeg +el", "dcmcjpls", "dcmcrle", "gdcmconv --j2k", "gdcmconv --jpeg", "dcmconv +tb",
     "dcmconv +td", "dcmconv +ti -F"],
)  # fmt: skip
def test_compressions_and_old_encodings(tmp_path, command, signed):
    (tmp_path / "packed").mkdir()
    for path in write_series(tmp_path / "ct", HU[..., :2], signed=signed):
        run(*command.split(), path, tmp_path / "packed" / path.name)
    assert np.array_equal(read(tmp_path / "packed").data, HU[..., :2])


def test_a_tilted_unevenly_spaced_and_padded_series(tmp_path):
    """Its values are a linear function of place, which interpolation keeps."""
    z_mm, (cos, sin) = np.array([0, 2, 4, 6, 8, 9, 14, 19, 24, 29.0]), (0.96, 0.28)
    column, row, k = np.indices((20, 20, 10))
    hounsfield = np.where(column == 0, -1500, 30 * (z_mm[k] - 2 * sin * row) + 15 * column)
    for path in write_series(
        tmp_path, hounsfield, (0, 0, 0), z_mm=z_mm, ImageOrientationPatient=[1, 0, 0, 0, cos, -sin]
    ):
        dataset = pydicom.dcmread(path)
        dataset.add_new("PixelPaddingValue", "US", 2**16 - 1500)
        dataset.save_as(path)
    ct = read(tmp_path)
    x, _, z = ct.places(np.indices(ct.data.shape).reshape(3, -1)).reshape(3, *ct.data.shape)
    assert np.abs(ct.data - 30 * z - 10 * x)[1:].max() < 0.6 and (ct.data[0] < -1900).all()
    assert "unevenly spaced" in ct.findings[0].text and z[0, 0, -1] == pytest.approx(29)


@pytest.mark.parametrize("numbered", [True, False])
@pytest.mark.parametrize("lost", [[1], [4], [3, 4], [2, 4], [1, 3, 5]])
def test_missing_slices_are_an_error(tmp_path, lost, numbered):
    paths = write_series(tmp_path, HU, **{} if numbered else {"InstanceNumber": None})
    for k in lost:
        paths[k].unlink()
    with pytest.raises(InputError, match=f"slices are missing between z = {760 + 3 * (lost[0] - 1)} and"):
        read(tmp_path)


def test_several_series_are_listed_and_one_file_chooses(tmp_path):
    chosen = write_series(tmp_path / "a", HU)
    for path in write_series(tmp_path / "b", HU[..., :5] + 1, SeriesNumber=7):
        path.rename(tmp_path / "a" / f"other{path.name}")
    write_series(tmp_path / "scout", HU, ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    shutil.copy(chosen[2], tmp_path / "a" / "a copy")
    (tmp_path / "a" / "notes.txt").write_text("hello")
    with pytest.raises(InputError, match=r"2 series.*CT series 2, 8 slices.*CT series 7, 5 slices"):
        read(tmp_path)
    assert np.array_equal(read(chosen[3]).data, HU)


def test_an_enhanced_file(tmp_path):
    dataset = pydicom.dcmread(write_series(tmp_path / "ct", HU)[0])

    def group(**sequences):
        found = pydicom.Dataset()
        for name, elements in sequences.items():
            setattr(found, name, [item := pydicom.Dataset()])
            item.update(elements)
        return found

    del dataset.ImagePositionPatient, dataset.RescaleSlope
    dataset.set_pixel_data(HU.T[::-1].astype("<i2", order="C"), "MONOCHROME2", 16)
    dataset.SharedFunctionalGroupsSequence = [group(PixelValueTransformationSequence={"RescaleSlope": 2})]
    dataset.PerFrameFunctionalGroupsSequence = [
        group(PlanePositionSequence={"ImagePositionPatient": [0, 0, -3 * k]}) for k in range(8)
    ]
    dataset.save_as(tmp_path / "one.dcm")
    ct = read((tmp_path / "one.dcm").read_bytes())
    assert np.array_equal(ct.data, 2 * HU) and ct.affine[2, 3] == -21


def test_a_zip_has_limits_and_its_errors_name_no_patient(tmp_path, caplog):
    paths = write_series(tmp_path / PATIENT, HU)
    assert np.array_equal(read(zipped(tmp_path / PATIENT), Limits(1e6)).data, HU)
    with pytest.raises(InputError, match="unpacks to over"):
        read(zipped(tmp_path / PATIENT), Limits(20_000))
    paths[2].write_bytes(paths[2].read_bytes()[:-500])
    with caplog.at_level(logging.DEBUG), pytest.raises(InputError, match="z = 766 mm are cut short") as cut:
        read(zipped(tmp_path / PATIENT), Limits(1e6))
    write_series(tmp_path / PATIENT / "more", HU)
    with pytest.raises(InputError, match="2 series") as several:
        read(zipped(tmp_path / PATIENT), Limits(1e6))
    assert PATIENT not in f"{cut.value} {several.value} {caplog.text}"


@pytest.mark.parametrize("other", [by_dcm2niix, by_simpleitk])
@pytest.mark.parametrize(("position", "axes"), [("HFS", "x,y,z"), ("FFS", "-y,z,x")])
def test_results_overlay_the_ct(tmp_path, other, position, axes):
    """The image is the placed CT itself, so any reader must find it where it finds the CT."""
    elements = {"PatientPosition": position, "SpecificCharacterSet": "ISO_IR 100", "PatientName": "Fantôme^Eau"}
    paths = write_series(tmp_path / "ct", HU, spacing_mm=(2, 2, 2), **elements)
    original = read(tmp_path / "ct")
    ct = original.moved(as_placement(axes, (3, 100, -700)).matrix)
    corners = ct.places(np.array([[0, 0, 0], np.array(HU.shape) - 1]).T)
    data = ct.at(*np.ix_(*(np.arange(min(ends), max(ends) + 1, 2) for ends in corners)))
    affine = nibabel.affines.from_matvec(2 * np.eye(3), corners.min(axis=1))
    image = Image(data, affine, "mlem", 1, Account(), unit="Bq/mL", frame=ct.frame)
    image.save_dicom(tmp_path / "out")
    image.save(tmp_path / "in-ct.nii", frame="ct")
    for theirs in (other(tmp_path / "out"), nibabel.load(tmp_path / "in-ct.nii")):
        assert np.abs(at_voxels_of(theirs, original) - theirs.get_fdata()).max() < 0.05

    given, written = pydicom.dcmread(paths[0]), pydicom.dcmread(next((tmp_path / "out").iterdir()))
    assert all(given[name] == written[name] for name in ("PatientName", "StudyInstanceUID", "FrameOfReferenceUID"))
    assert written.Units == "BQML" and written.SeriesInstanceUID != given.SeriesInstanceUID
    assert b"Fant" not in (tmp_path / "in-ct.nii").read_bytes() and "Fant" not in repr(ct)
    with pytest.raises(InputError, match="new or empty folder"):
        image.save_dicom(tmp_path / "ct")


@pytest.mark.slow
def test_a_thousand_slices_need_under_a_gigabyte(tmp_path):
    x = np.arange(512) - 255.5
    plane = np.where(np.hypot(x, x[:, None]) < 150, 0, -1000).astype("i2")
    write_series(tmp_path, np.broadcast_to(plane[..., None], (512, 512, 1000)), (-255.5, -255.5, -500), (1, 1, 1))
    code = (
        "import sys, trio_gpu; scan = trio_gpu.simulate_scan(ct=sys.argv[1], activity_mbq=1, seconds=0.001); "
        "scan.to_arrow(); print(scan.mu_map(10).data.sum(), open('/proc/self/status').read().split('VmHWM:')[1])"
    )
    mu, kilobytes, *_ = subprocess.check_output([sys.executable, "-c", code, tmp_path], text=True).split()
    assert float(mu) == pytest.approx(0.096 * np.pi * 15**2 * 100, rel=0.01) and int(kilobytes) < 900_000
