"""Volumes as SimpleITK, pynrrd and nibabel write them, and Interfile in the dialects of STIR and GATE."""

import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK
from series import zipped

from trio_gpu import InputError
from trio_gpu.formats.containers.limits import Limits
from trio_gpu.formats.volumes import read_volume, reading
from trio_gpu.values.findings import warnings_in
from trio_gpu.workflows.maps import as_volume

DATA = np.random.default_rng(0).integers(0, 200, (6, 7, 8)).astype("i2")
TURN = np.array([[0, -1, 0], [0.8, 0, 0.6], [-0.6, 0, 0.8]])
LPS = np.column_stack([TURN * [1.5, 2, 3], [-10, 20, 700]])


def read(given, field="ct", limits=None):
    return read_volume(given, "a CT", field, limits)


def by_simpleitk(path, compressed=False, dtype="i2"):
    image = SimpleITK.GetImageFromArray(DATA.T.astype(dtype))
    image.SetSpacing((1.5, 2, 3)), image.SetOrigin((-10, 20, 700)), image.SetDirection(TURN.ravel())
    path.parent.mkdir(exist_ok=True)
    SimpleITK.WriteImage(image, path, compressed)
    return path


@pytest.mark.parametrize(("compressed", "dtype"), [(False, "i2"), (True, "f8"), (False, "u1"), (True, "i8")])
@pytest.mark.parametrize("ending", ["mhd", "mha", "nrrd", "nhdr", "nii.gz", "hdr"])
def test_every_format_lies_at_one_place_in_the_patient(tmp_path, ending, compressed, dtype):
    path = by_simpleitk(tmp_path / "in" / f"my ct.{ending}", compressed, dtype)
    for volume in (read(path), read(path.parent), read(zipped(path.parent), limits=Limits(1e6))):
        assert np.array_equal(volume.data, DATA) and not warnings_in(volume.findings)
        assert volume.frame.to_ras[:3, :3] @ volume.affine == pytest.approx(LPS * [[-1], [-1], [1]], abs=1e-4)
        is_nifti = ending in ("nii.gz", "hdr")
        assert volume.affine[:, 3].tolist() == ([10, -20, 700] if is_nifti else [-10, 20, 700])


@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2"])
def test_nrrd_in_ras_and_big_endian(tmp_path, encoding):
    header = {"space": "RAS", "space directions": LPS[:, :3].T, "space origin": LPS[:, 3], "encoding": encoding}
    nrrd.write(str(tmp_path / "a.nrrd"), DATA.astype(">f4"), header)
    volume = read(tmp_path / "a.nrrd")
    assert np.array_equal(volume.data, DATA) and np.allclose(volume.affine, LPS)
    assert np.array_equal(volume.frame.to_ras, np.eye(4))


SIZES = "!matrix size [1] := 6\n!Matrix_Size[2] := 7\nscaling factor (mm/pixel) [1] := +2.0e+00\n"
SIZES += "scaling factor (mm/pixel) [2] := 2 ; a comment\n"
STIR = f"!INTERFILE :=\nname of data file := a.v\nimagedata byte order := LITTLEENDIAN\n{SIZES}"
STIR += "!number format := float\n!matrix size [3] := 8\nscaling factor (mm/pixel) [3] := 3\n"
STIR += "first pixel offset (mm) [1] := -6\nfirst pixel offset (mm) [2] := -8\nfirst pixel offset (mm) [3] := 0\n"
STIR += "image scaling factor[1] := 0.5\ndata offset in bytes[1] := 4\n"
GATE = f"{SIZES}!name of data file := data/a.v\n!number format := unsigned integer\n!number of slices := 8\n"
GATE += "slice thickness (pixels) := 2\n"


@pytest.mark.parametrize(
    ("header", "content", "last_mm", "warnings"),
    [
        (STIR, bytes(4) + (2 * DATA.T).astype("<f4").tobytes(), [4, 4, 10.5], 0),
        (GATE.replace("\n", "\r\n"), DATA.T.astype(">u2").tobytes(), [5, 6, 7], 0),
        (GATE.replace("(pixels) := 2", "(pixels) := 5"), DATA.T.astype(">u2").tobytes(), [5, 6, 17.5], 1),
    ],
    ids=["STIR", "GATE", "in doubt"],
)
def test_interfile(tmp_path, header, content, last_mm, warnings):
    (tmp_path / "a.hdr").write_bytes(header.encode())
    (tmp_path / "a.v").write_bytes(content)
    volume = read(tmp_path / "a.hdr")
    assert np.array_equal(volume.data, DATA) and (volume.affine @ [5, 6, 7, 1]).tolist() == last_mm
    assert len(warnings_in(volume.findings)) == warnings


@pytest.mark.parametrize("ending", ["mhd", "nhdr", "hv"])
def test_an_uploaded_header_reaches_no_file(tmp_path, monkeypatch, ending):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.hv").write_text(GATE.replace("data/a.v", "a.raw"))
    header = by_simpleitk(tmp_path / "a.mhd") and by_simpleitk(tmp_path / "a.nhdr").with_suffix(f".{ending}")
    assert read(header).data.shape == DATA.shape
    (tmp_path / "sent").mkdir()
    for name in ("a.raw", "../a.raw", str(tmp_path / "a.raw")):
        (tmp_path / "sent/header").write_text(text := header.read_text().replace("a.raw", name))
        for upload in (text.encode(), zipped(tmp_path / "sent")):
            with pytest.raises(InputError, match=r"without its data|not beside it in the zip"):
                read(upload, limits=Limits(1e6))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("MET_SHORT", "MET_FLOAT", "data end before"),
        ("MET_SHORT", "MET_CHAR", "hold more than"),
        ("a.raw", "b.raw", "'b.raw' is missing"),
        ("6 7 8", "6 56", "three dimensions"),
        ("6 7 8", "60000 70000 80000", "impossible shape"),
        ("ElementType", "Type", "no ElementType"),
    ],
)
def test_a_header_that_does_not_fit_its_data(tmp_path, old, new, words):
    path = by_simpleitk(tmp_path / "a.mhd")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=words):
        read(path)
    with pytest.raises(InputError, match="give their header"):
        read(tmp_path / "a.raw")


def in_metres():
    image = nibabel.Nifti1Image(DATA[..., None], np.diag([0.002, 0.002, 0.002, 1]))
    image.header.set_xyzt_units("meter")
    return image


def with_forms_apart():
    image = nibabel.Nifti2Image(DATA, np.diag([2, 2, 2, 1]))
    image.set_qform(np.diag([-2, -2, 2, 1]), "scanner", update_affine=False)
    return image


@pytest.mark.parametrize(
    ("image", "name", "said"),
    [
        (in_metres(), "a.nii", ""),
        (with_forms_apart(), "a.nii.gz", "qform and an sform that disagree by up to 31.2 mm"),
        (nibabel.AnalyzeImage(DATA, np.diag([-2, 2, 2, 1])), "a.hdr", "records no axes"),
    ],
)
def test_a_path_and_a_nibabel_image_give_one_map(tmp_path, image, name, said):
    image.to_filename(tmp_path / name)
    by_path, by_image = (as_volume(each, "a CT", "ct") for each in (tmp_path / name, nibabel.load(tmp_path / name)))
    assert np.array_equal(by_path.data, DATA) and np.array_equal(by_image.data, DATA)
    assert np.array_equal(by_path.affine, by_image.affine) and by_path.spacing_mm == pytest.approx([2, 2, 2])
    assert all(said in "".join(map(str, each.findings)) for each in (by_path, by_image))


def test_a_large_volume_is_averaged_in_place_and_labels_are_not(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "MOST_VOXELS", 1000)
    i, j, k = np.indices((24, 24, 12), "f4")
    nibabel.Nifti1Image(i + 3 * j + 10 * k, np.diag([1, 1, 2, 1])).to_filename(tmp_path / "a.nii")
    for field in ("ct", "regions"):
        volume = read(tmp_path / "a.nii", field)
        x, y, z = volume.places(np.indices(volume.data.shape).reshape(3, -1))
        assert volume.data.size <= 1000 and volume.data.ravel() == pytest.approx(x + 3 * y + 5 * z)
    assert np.array_equal(volume.data, np.rint(volume.data))
