"""The acquisitions' routes, `trio send`, and the guards against other sites."""

import base64
import dataclasses
import functools
import gzip
import io
import os
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import nibabel
import numpy as np
import psutil
import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pyarrow.parquet
import pytest
from conftest import HERE
from scanners import BARREL, table_of
from scenes import by_time, decays, gate9_hits, with_steps, write_root
from serving import ARROW, serve, table_body

from trio_gpu import Client, InputError, ServiceError, ratio_files, reconstruct, reconstruct_files, simulate_scan
from trio_gpu.simulation import Cylinder
from trio_gpu.workflows.connection import Connection

TRIO = [sys.executable, "-m", "trio_gpu"]


@functools.cache
def scan():
    options = {"activity_mbq": 2, "seconds": 0.1, "three_photon_fraction": 0.3, "truth": False}
    return simulate_scan(Cylinder(40, 80), BARREL, water_cylinder=(40, 80), **options)


@functools.cache
def singles():
    return scan().to_arrow()


@functools.cache
def wanted():
    return reconstruct(singles()).time_ps


def new(service, query=""):
    answer = service.ask("POST", query)
    assert answer.status == 201, answer.data
    return "/" + answer.json()["id"]


def times_of(service, id):
    data = service.ask("GET", f"/{id.lstrip('/')}/vertices", Accept=ARROW).data
    return pa.ipc.open_stream(data).read_all()["t_ps"].to_numpy()


def finished(service, path):
    while (answer := service.ask("GET", path)).status == 202:
        time.sleep(0.1)
    return answer


def test_from_opening_to_deleting(service):
    id, table = new(service, "?name=%3Cb%3E"), singles()
    assert service.ask("GET", id).json()["next_batch"] == 0 and not len(times_of(service, id))
    pyarrow.csv.write_csv(table[1000:1001], text := io.BytesIO())
    batches = [(table_body(table[:1000]), ARROW), (gzip.compress(text.getvalue()), "text/csv"), (b"", ARROW)]
    for number, (body, kind) in enumerate([*batches, (table_body(table[1001:200_000]), ARROW)]):
        assert service.ask("PUT", f"{id}/batches/{number}", body, kind).json()["next_batch"] == number + 1
    assert service.ask("PUT", f"{id}/batches/0", *batches[0]).json()["was_repeat"]
    for number in (0, 5):
        refused = service.ask("PUT", f"{id}/batches/{number}", table_body(table[:7]))
        assert refused.status == 409 and "the next is 4" in refused.json()["error"]["message"]

    so_far, quick = (
        service.ask("GET", id).json(),
        service.ask("GET", f"{id}/image?fov_mm=900,900,900&voxel_mm=30").json(),
    )
    counts = np.frombuffer(base64.b64decode(quick["view"]["volumes_base64"]["image"]), "<f4")
    assert so_far["rows_read"] == 200_000 and counts.sum() == so_far["triples"] == len(times_of(service, id)) > 500
    service.ask("PUT", f"{id}/batches/4", table_body(table[200_000:]))
    assert service.ask("GET", f"{id}/image?fov_mm=900,900,900&voxel_mm=30").json()["events_used"] == len(wanted())
    pairs = service.ask("GET", f"{id}/image?photons=2", Accept="application/x-nifti").data
    image = nibabel.Nifti1Image.from_bytes(pairs)
    assert image.get_fdata().sum() == pytest.approx(service.ask("GET", id).json()["account"]["pairs"], rel=0.2)

    assert all(service.ask("POST", f"{id}/close").json()["is_closed"] for _ in range(2))
    assert np.array_equal(times_of(service, id), wanted())
    assert service.ask("GET", f"{id}/vertices").json()["time_ps"] == wanted().tolist()
    text = service.ask("GET", f"{id}/vertices", Accept="text/csv").data
    assert np.array_equal(pyarrow.csv.read_csv(pa.py_buffer(text))["t_ps"], wanted())
    assert service.ask("PUT", f"{id}/batches/5", b"").status == 409
    assert "<b>" in [each["name"] for each in service.ask("GET", "").json()["acquisitions"]]
    assert [service.ask(method, id).status for method in ("DELETE", "GET", "DELETE")] == [204, 404, 404]
    assert service.ask("GET", "/%2E%2E").status == 404


def test_limits_refuse_and_delete_nothing(tmp_path):
    with serve(data_dir=tmp_path / "data", max_acquisitions=2, max_data_bytes=3_000_000) as service:
        assert service.post((HERE / "data/events.csv").read_bytes(), "text/csv").status == 200
        assert service.ask("GET", "").json()["acquisitions"] == [] and not (tmp_path / "data").exists()
        assert service.ask("POST", "?isotope=Xx").status == 422
        first, second = new(service, "?key=a"), new(service)
        assert new(service, "?key=a") == first and "TRIO_MAX_ACQUISITIONS" in service.ask("POST", "").data.decode()
        assert service.ask("PUT", f"{first}/batches/0", table_body(singles())).status == 200
        refused = service.ask("PUT", f"{second}/batches/0", body := table_body(singles()[:9]))
        assert refused.status == 507 and b"TRIO_MAX_DATA_BYTES" in refused.data
        assert service.ask("POST", f"{first}/close").status == 200 and service.ask("DELETE", first).status == 204
        assert service.ask("PUT", f"{second}/batches/0", body).status == 200
        (tmp_path / f"data{second}/acquisition.sqlite").write_bytes(b"spoilt" * 1000)
        assert "corrupt" in service.ask("GET", "").json()["acquisitions"][0]["error"]
        assert [service.ask(method, second).status for method in ("GET", "DELETE")] == [422, 204]


@pytest.mark.slow
def test_the_ratio_is_a_job_and_the_folder_is_read_in_place(tmp_path):
    scan().mu_map(4).save(tmp_path / "mu.nii.gz")
    options = {"fov_mm": (120,) * 3, "voxel_mm": 10, "iterations": 2}
    with serve(data_dir=tmp_path) as service:
        id = "/" + Client(service.url).send(singles(), close=False).id
        ratio = f"{id}/ratio?fov_mm=120,120,120&voxel_mm=10&iterations=2"
        assert [service.ask(method, ratio).status for method in ("GET", "POST")] == [404, 409]
        assert service.ask("PUT", f"{id}/mu_map", b"no map").status == 422
        assert service.ask("PUT", f"{id}/mu_map", (tmp_path / "mu.nii.gz").read_bytes()).status == 204
        assert service.ask("POST", ratio).status == 202 and service.ask("POST", ratio + "0").status == 409
        while service.ask("GET", f"{id}/ratio").json()["step"] in (None, "starting"):
            time.sleep(0.05)
        (child,) = psutil.Process(service.process.pid).children()
        assert child.nice() > 0 and service.ask("DELETE", f"{id}/ratio").status == 204 and not child.is_running()
        service.ask("POST", f"{id}/image?fov_mm=9,9,9&centre_mm=9000,0,0")
        service.ask("POST", ratio)
        assert b"field of view" in finished(service, f"{id}/image").data
        answer = finished(service, f"{id}/ratio").json()
    with serve(data_dir=tmp_path) as service:
        assert service.ask("GET", f"{id}/ratio", Accept="image/png").data.startswith(b"\x89PNG")
    in_place, of_file = (
        ratio_files(each, mu_map=tmp_path / "mu.nii.gz", **options) for each in (tmp_path / id[1:], scan())
    )
    assert answer["regions"][0]["fraction"] == pytest.approx(in_place.regions[0].fraction, rel=1e-4)
    assert in_place.regions[0].fraction == pytest.approx(of_file.regions[0].fraction, rel=0.02)
    assert in_place.regions[0].fraction == pytest.approx(0.3, rel=0.1) and not answer["warnings"]


def test_send_sorts_files_halves_its_batches_and_does_not_send_twice(trio, tmp_path):
    table = singles().take(np.random.default_rng(0).permutation(len(singles()))).replace_schema_metadata(None)
    pyarrow.parquet.write_table(table, tmp_path / "s.parquet")
    pyarrow.parquet.write_table(pa.table(table_of(BARREL)), tmp_path / "t.parquet")
    (tmp_path / "s.toml").write_text(
        f'crystals = "t.parquet"\ncrt_ps = {BARREL.crt_ps}\nenergy_eta = {BARREL.energy_eta}'
    )
    with serve(max_body_bytes=3_000_000, token="sesame") as service:
        assert "401" in trio("send", "s.parquet", "--url", service.url)[1]
        client = Client(service.url, "sesame")
        first = client.send(tmp_path / "s.parquet", tmp_path / "s.toml", close=False)
        again = client.send(tmp_path / "s.parquet", tmp_path / "s.toml")
        with pytest.raises(ServiceError, match="no such acquisition"):
            client.send(tmp_path / "s.parquet", acquisition="x")
    whole = reconstruct_files(tmp_path / "s.parquet", tmp_path / "v.csv", tmp_path / "s.toml", pairs=True)
    assert (first.id, first.is_closed, again.is_closed) == (again.id, False, True)
    assert (
        first.account.summary().split("note:")[0]
        == again.account.summary().split("note:")[0]
        == whole.summary().split("note:")[0]
    )


def test_send_takes_gate_s_steps_and_several_runs(service, trio, tmp_path):
    for name, seed in (("a.root", 1), ("b.root", 2)):
        write_root(tmp_path / name, {"Hits": gate9_hits(by_time(with_steps(decays(50, seed=seed), electron=True)))})
    code, said = trio("send", "a.root", "b.root", "--url", service.url)
    assert (
        code == 0 and said.split("\n")[1:6] == trio("reconstruct", "a.root", "b.root", "-o", "v.csv")[1].split("\n")[:5]
    )
    assert "triples formed: 100" in said and "is closed" in said


def test_a_pipe_feeds_the_service_and_the_chain(service, tmp_path):
    content = table_body(pa.Table.from_batches(singles().to_batches(9000)))
    said = subprocess.run([*TRIO, "send", "-", "--url", service.url], input=content, capture_output=True, check=True)
    assert np.array_equal(times_of(service, said.stdout.split()[1].decode()), wanted())
    pyarrow.parquet.write_table(singles(), whole := io.BytesIO())
    for data in (content, whole.getvalue()):
        os.mkfifo(pipe := tmp_path / f"pipe{len(data)}")
        threading.Thread(target=pipe.write_bytes, args=[data], daemon=True).start()
        reconstruct_files(pipe, tmp_path / "v.npz")
        assert np.array_equal(np.load(tmp_path / "v.npz")["t_ps"], wanted())


def test_a_growing_file_is_followed_and_taken_up_again(service, tmp_path):
    pyarrow.csv.write_csv(singles(), text := io.BytesIO())
    content, path, client = text.getvalue(), tmp_path / "s.csv", Client(service.url)
    path.write_bytes(content[:1_000_003])
    first = client.send(path, BARREL, follow=True, idle_seconds=0, close=False)

    def grow():
        with path.open("ab", buffering=0) as file:
            for start in range(1_000_003, len(content), 7_000_001):
                time.sleep(0.2)
                file.write(content[start : start + 7_000_001])

    threading.Thread(target=grow).start()
    assert client.send(path, BARREL, follow=True, idle_seconds=4).id == first.id
    assert np.array_equal(times_of(service, first.id), wanted())
    path.write_bytes(content[: content.index(b"\n", 5000) + 1])
    assert client.send(path, BARREL, follow=True, idle_seconds=0).id != first.id


@pytest.mark.parametrize(
    ("settings", "cases"),
    [
        ({}, {"Origin: https://a.example": 403, "Origin: null": 403, "Origin: http://127.0.0.1:1": 403}),
        ({}, {"Origin: SELF": 200, "Host: a.example": 403, "Host: 127.0.0.1.a.example": 403, "Host: [::1]:5": 200}),
        ({"token": "t"}, {"Origin: https://a.example": 403, "Host: a.example": 200}),
        ({"allowed_hosts": "a.example"}, {"Host: A.example:80": 200, "Origin: https://a.example": 200, "Host: b": 403}),
    ],
)
def test_other_sites_stay_out(settings, cases):
    with serve(**settings) as service:
        for header, status in cases.items():
            name, value = header.replace("SELF", service.url).split(": ")
            assert service.get("/v1/scanners", Authorization="Bearer t", **{name: value}).status == status, header


@pytest.mark.parametrize(
    ("lost", "late", "sent_again"),
    [({2}, set(), [2, 3]), ({2}, {3}, [2]), (set(), {2}, [3, 4]), (set(), set(), [])],
    ids=["lost", "lost, and back before the next", "overtaken", "in turn"],
)
def test_a_batch_that_is_lost_or_overtaken_costs_two_at_most(service, monkeypatch, lost, late, sent_again):
    """Each batch arrives as it is sent, or if it is late when its answer is asked for. So no race sets the order."""
    attempt, request, resent = Connection.attempt, Connection.request, []

    def in_a_fixed_order(self, method, path, body, **headers):
        number = int(path.rpartition("/")[2])

        @functools.cache
        def success():
            return None if number in lost else attempt(self, method, path, body, **headers).success()

        if number not in late:
            success()
        return SimpleNamespace(success=success, close=lambda: None)

    def noting(self, method, path, *arguments, **headers):
        if method == "PUT":
            resent.append(int(path.rpartition("/")[2]))
        return request(self, method, path, *arguments, **headers)

    monkeypatch.setattr(Connection, "attempt", in_a_fixed_order)
    monkeypatch.setattr(Connection, "request", noting)
    monkeypatch.setattr("trio_gpu.workflows.sending.BATCH_ROWS", len(singles()) // 8)
    sent = Client(service.url).send(singles())
    assert resent == sent_again
    np.testing.assert_array_equal(times_of(service, sent.id), wanted())


def test_a_batch_that_offers_http2_is_refused_and_not_lost(service):
    id, offer = new(service), {"Connection": "Upgrade", "Upgrade": "h2c"}
    answer = service.ask("PUT", f"{id}/batches/0", table_body(singles()[:50]), **offer)
    assert answer.status == 400 and service.ask("GET", id).json()["next_batch"] == 0


def test_an_acquisition_goes_on_with_its_own_file_and_refuses_another(service, tmp_path):
    for name, rows in (("a", slice(20_000)), ("b", slice(20_000, 50_000))):
        pyarrow.feather.write_feather(singles()[rows], tmp_path / f"{name}.arrow")
    client = Client(service.url)
    id = client.send(tmp_path / "a.arrow", close=False).id
    with pytest.raises(InputError, match="does not begin with"):
        client.send(tmp_path / "b.arrow", acquisition=id)
    assert client.send(tmp_path / "a.arrow", acquisition=id).account.rows_read == 20_000


def test_a_calibrated_scanner_opens_an_acquisition_that_only_its_owner_reads(tmp_path):
    curves = {"time_walk_ps": [[100, 20], [511, 0]], "energy_curve_kev": [[200, 202], [511, 511]]}
    scanner = dataclasses.replace(BARREL, **curves)
    with serve(data_dir=tmp_path) as service:
        sent = Client(service.url).send(singles()[:50_000], scanner)
    assert sent.account.triples == len(reconstruct(singles()[:50_000], scanner))
    assert (tmp_path / sent.id).stat().st_mode & 0o077 == 0
