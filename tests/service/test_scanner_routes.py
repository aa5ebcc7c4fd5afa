"""A request's own scanner: as values, as files, or in the events' metadata."""

import io
from urllib.parse import quote

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
import urllib3
from scanners import BARREL, table_of, with_columns
from serving import table_body

from trio_gpu import Client, Scanner, reconstruct, simulate, simulate_scan
from trio_gpu.workflows.connection import ARROW

SCANNER = with_columns(BARREL, crystal=5 * np.arange(BARREL.geometry.count))
TOML = b'crystals = "tables/c.csv"\nenergy_fwhm_at_511 = 0.1\nintrinsic_mbq = 0'


@pytest.fixture(scope="module")
def parts():
    pyarrow.csv.write_csv(pa.table(table_of(SCANNER)), table := io.BytesIO())
    return {"scanner": TOML, "crystals": table.getvalue()}


@pytest.fixture(scope="module")
def singles():
    scan = simulate_scan(scanner=SCANNER, activity_mbq=1, seconds=0.01, three_photon_fraction=1, crystal_ids=True)
    return scan.to_arrow()


def post_parts(service, parts, path, accept="application/json"):
    return service.post(*urllib3.encode_multipart_formdata(parts), path, Accept=accept)


def test_ids_with_their_scanner_as_parts_or_in_the_metadata(service, parts, singles):
    bare, wanted = table_body(singles.replace_schema_metadata()), reconstruct(singles).position_mm
    for answer in (
        post_parts(service, parts | {"events": bare}, "/v1/reconstruct"),
        service.post(table_body(singles), ARROW, Accept="application/json"),
    ):
        np.testing.assert_allclose(answer.json()["position_mm"], wanted, atol=0.01)
    assert "crystal table" in service.post(bare, ARROW).json()["error"]["message"]
    image = post_parts(service, parts | {"events": bare}, "/v1/image?method=histogram&fov_mm=auto&voxel_mm=9").json()
    assert f"{SCANNER.geometry.count:,} crystals" in image["scanner"]["crystals"]


def test_files_are_turned_into_values_and_can_be_simulated(service, parts):
    assert Scanner(**post_parts(service, parts, "/v1/scanners").json()) == SCANNER
    answer = post_parts(service, parts, "/v1/simulate-scan?seconds=0.0001&crystal_ids=true", ARROW)
    ids = pa.ipc.open_stream(answer.data).read_all()["crystal"].to_numpy()
    assert len(ids) > 100 and not (ids % 5).any()


def test_a_request_opens_no_file_of_the_server(service, parts, tmp_path):
    (tmp_path / "c.csv").write_bytes(parts["crystals"])
    named = f'crystals = "{tmp_path / "c.csv"}"'.encode()
    assert "not found" in service.post(named, "text/plain", "/v1/scanners").json()["error"]["message"]
    for scanner in (str(tmp_path / "c.csv"), f'{{"crystals": "{tmp_path / "c.csv"}"}}'):
        assert service.post(b"", path=f"/v1/simulate?scanner={quote(scanner)}").status == 422


@pytest.mark.parametrize("scanner", [BARREL, SCANNER], ids=["layout", "table"])
def test_the_client_sends_its_scanner(service, scanner):
    events = simulate(200, scanner=scanner)
    found = Client(service.url).reconstruct(events)
    np.testing.assert_array_equal(found.covariance_mm2, reconstruct(events).covariance_mm2)
    assert found.scanner == scanner
