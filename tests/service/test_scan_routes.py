"""Singles, corrected images and the ratio, over HTTP."""

import base64
import gzip
import io
import json
import zipfile

import nibabel
import numpy as np
import pyarrow as pa
import pytest
import urllib3
from series import PATIENT, write_series, zipped
from serving import arrow_body, serve, table_body

from trio_gpu import Client, InputWarning, RefusedError, reconstruct, simulate
from trio_gpu.simulation import Point
from trio_gpu.workflows.connection import ARROW

SCAN = "/v1/simulate-scan?seconds=0.04&three_photon_fraction=0.2&scanner=quadra-10pct-fwhm"
JSON, LINES = "application/json", "application/x-ndjson"


@pytest.fixture(scope="module")
def parts(service):
    return {
        name: service.post(b"", path=SCAN, Accept=kind).data
        for name, kind in (("events", ARROW), ("mu_map", "application/gzip"))
    }


def post_parts(service, parts, path, **headers):
    return service.post(*urllib3.encode_multipart_formdata(parts), path, **headers)


def volume(text):
    return nibabel.Nifti1Image.from_bytes(gzip.decompress(base64.b64decode(text))).get_fdata()


def test_singles_take_the_library_s_path(service, parts):
    table = pa.ipc.open_stream(parts["events"]).read_all()
    answer = service.post(parts["events"], ARROW, Accept=JSON).json()
    assert np.array_equal(np.array(answer["chi2"], "f4"), reconstruct(table).chi2) and not answer["warnings"]
    assert answer["sorting"]["rejected"]["split_photon"] > 1000 and answer["selection"]["window_ps"] > 4000
    renamed = table_body(table.rename_columns({"t_ps": "clock"}))
    query = "?column=t_ps=clock&window_ps=3000&select=standard"
    narrow = service.post(renamed, ARROW, f"/v1/reconstruct{query}", Accept=JSON).json()
    assert narrow["selection"]["window_ps"] == 3000 and len(narrow["chi2"]) > 1000


@pytest.mark.slow
def test_a_corrected_image_comes_line_by_line(service, parts):
    answer = post_parts(service, parts, "/v1/image?fov_mm=auto&voxel_mm=5&iterations=4", Accept=LINES)
    lines = list(map(json.loads, answer.data.splitlines()))
    assert [line for line in lines[:-1] if line["iteration"] and "view" in line]
    assert volume(lines[-1]["nifti_gz_base64"]).sum() == pytest.approx(80_000, rel=0.08)
    assert any("scatter is an estimated" in note for note in lines[-1]["notes"]) and not lines[-1]["warnings"]


@pytest.mark.slow
def test_the_ratio(service, parts):
    answer = post_parts(service, parts, "/v1/ratio?fov_mm=auto").json()
    assert answer["regions"][0]["fraction"] == pytest.approx(0.2, rel=0.05)
    assert np.nanmedian(volume(answer["nifti_gz_base64"])) == pytest.approx(0.2, rel=0.1)


def test_the_new_routes_have_the_token_and_the_limits(parts):
    with serve(token="sesame", max_voxel_visits=1e9) as service:
        assert [service.post(b"", path=path).status for path in ("/v1/ratio", SCAN, "/v1/scanners")] == [401] * 3
        token = {"Authorization": "Bearer sesame"}
        assert b"work that is allowed" in post_parts(service, parts, "/v1/ratio", **token).data
        assert b"over this service's limit" in service.post(b"", path="/v1/simulate-scan?seconds=9", **token).data
        assert post_parts(service, parts | {"mu_map": b"junk"}, "/v1/image", **token).status == 422
        huge = gzip.compress(bytes(300 << 20), 1)
        assert post_parts(service, parts | {"mu_map": huge}, "/v1/image", **token).status == 413


def test_warnings_stand_apart_and_advise_parameters(service):
    events = simulate(2000, Point(0, 0, 130))
    answer = service.post(arrow_body(events), ARROW, "/v1/image?method=histogram&fov_mm=200,200,220").json()
    assert "fov_mm=auto" in answer["warnings"][0] and "--" not in str(answer["warnings"] + answer["notes"])
    reversed_times = events.positions_mm, -events.times_ps, events.energies_kev
    with pytest.raises(RefusedError, match="reversed"):
        Client(service.url).reconstruct(*reversed_times)
    with pytest.warns(InputWarning, match="reversed"):
        Client(service.url).reconstruct(*reversed_times, accept="wrong-times")
    mixed = simulate(2000, accidental=0.5)
    assert (
        Client(service.url).reconstruct(mixed, select="standard").counts()
        == reconstruct(mixed, select="standard").counts()
    )


@pytest.mark.slow
def test_a_ct_as_a_zip_is_placed_and_results_come_back_in_its_frame(service, parts, tmp_path):
    mu = nibabel.Nifti1Image.from_bytes(gzip.decompress(parts["mu_map"]))
    first_mm = mu.affine[:3, 3] + [0, -113, 764]
    write_series(tmp_path / "ct", mu.get_fdata() / 0.096 * 1000 - 1000, first_mm, np.diag(mu.affine)[:3])
    sent = {"events": parts["events"], "ct": zipped(tmp_path / "ct")}
    path = "/v1/image?fov_mm=auto&voxel_mm=8&iterations=2&photons=2"
    refusal = post_parts(service, sent, path).json()["error"]["message"]
    assert "outside the bore" in refusal and "map_shift_mm=0,113,-764" in refusal
    answer = post_parts(service, sent, f"{path}&map_shift_mm=0,113,-764&frame=ct&dicom=true")
    found = answer.json()
    assert not found["warnings"] and PATIENT.encode() not in answer.data
    image = nibabel.Nifti1Image.from_bytes(gzip.decompress(base64.b64decode(found["nifti_gz_base64"])))
    middle = nibabel.affines.apply_affine(image.affine, (np.array(image.shape) - 1) / 2)
    assert middle == pytest.approx([0, 113, 764], abs=9) and image.get_fdata().sum() == pytest.approx(3.2e5, rel=0.06)
    with zipfile.ZipFile(io.BytesIO(base64.b64decode(found["dicom_zip_base64"]))) as series:
        assert len(series.namelist()) == image.shape[2] and PATIENT.encode() in series.read(series.namelist()[0])
    assert b"needs a CT in DICOM" in post_parts(service, parts, f"{path}&dicom=true").data
