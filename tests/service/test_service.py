"""The API, against a real uvicorn on loopback."""

import gzip
import io
import json
import subprocess
import sys

import nibabel
import numpy as np
import producers
import pyarrow as pa
import pyarrow.csv
import pytest
from conftest import HERE, load_events
from serving import arrow_body, serve
from soak import json_body

from trio_gpu import Client, Events, Scanner, ServiceError, __version__, make_image, read_events, reconstruct, simulate
from trio_gpu.formats.schema import event_table
from trio_gpu.workflows.connection import ARROW

JSON, CSV, NPZ = "application/json", "text/csv", "application/x-npz"
EVENTS = simulate(200, seed=9)
GATE = HERE.parents[1] / "shared/gate-decays"


def npz_body(save=np.savez, **changes):
    save(
        file := io.BytesIO(),
        **dict(zip(("positions_mm", "times_ps", "energies_kev"), EVENTS.arrays, strict=True)) | changes,
    )
    return file.getvalue()


def csv_body():
    pyarrow.csv.write_csv(event_table(EVENTS), file := io.BytesIO())
    return file.getvalue()


def batch(**changes):
    return json.dumps(json.loads(json_body(EVENTS[:2])) | changes).encode()


BODIES = {JSON: json_body(EVENTS), ARROW: arrow_body(EVENTS), CSV: csv_body(), NPZ: npz_body()}


def positions(answer):
    kind = answer.headers["Content-Type"].split(";")[0]
    if kind in (JSON, NPZ):
        return np.array((answer.json() if kind == JSON else np.load(io.BytesIO(answer.data)))["position_mm"], "f4")
    table = (
        pa.ipc.open_stream(answer.data).read_all() if kind == ARROW else pyarrow.csv.read_csv(io.BytesIO(answer.data))
    )
    return np.column_stack([table[f"{axis}_mm"] for axis in "xyz"]).astype("f4")


@pytest.mark.skipif(not GATE.is_dir(), reason="the GATE decays are outside data, and not here")
def test_gate_decays_over_http(service):
    answer = service.post(json_body(load_events(GATE / "events.csv")))
    truth = np.loadtxt(GATE / "truth.csv", delimiter=",", skiprows=1)
    assert (np.linalg.norm(positions(answer) - truth, axis=1) < 0.5).sum() == 204


@pytest.mark.parametrize("sent", BODIES)
@pytest.mark.parametrize("wanted", [*BODIES, "*/*"])
def test_every_type_in_and_out(service, sent, wanted):
    answer = service.post(BODIES[sent], sent, Accept=wanted)
    assert answer.headers["Content-Type"].startswith(sent if wanted == "*/*" else wanted)
    assert np.array_equal(positions(answer), reconstruct(*EVENTS.arrays).position_mm)
    assert answer.headers["X-Trio-Backend"] == service.get("/healthz").json()["backend"]
    assert (
        answer.headers["X-Trio-Version"] == __version__
        and json.loads(answer.headers["X-Trio-Scanner"])["crt_ps"] == 214
    )


@pytest.mark.parametrize("wanted", BODIES)
def test_empty_batches(service, wanted):
    for kind, body in (
        (JSON, json_body(EVENTS[:0])),
        (ARROW, arrow_body(EVENTS[:0])),
        (CSV, csv_body().split(b"\n")[0]),
    ):
        answer = service.post(body, kind, Accept=wanted)
        assert answer.status == 200 and answer.headers["X-Trio-Counts"] == "{}"


def test_options_in_the_query_or_the_body(service):
    wanted = reconstruct(*EVENTS[:2].arrays, Scanner(crt_ps=900), "treco", min_probability=0.999)
    options = {"method": "treco", "scanner": {"crt_ps": 900}, "min_probability": 0.999}
    query = '/v1/reconstruct?method=treco&scanner={"crt_ps":900}&min_probability=0.999'
    for answer in (service.post(batch(**options)), service.post(batch(), path=query)):
        assert np.array_equal(positions(answer), wanted.position_mm) and answer.json()["counts"] == {"spurious": 2}
        assert np.array_equal(np.array(answer.json()["covariance_mm2"], "f4"), wanted.covariance_mm2)
    assert service.get("/v1/scanners").json()["presets"]["quadra"]["rings"] == 320


@pytest.mark.parametrize("indent", [None, 1])
def test_json_of_many_megabytes(service, indent):
    events = simulate(25_000, seed=1)
    batch = dict(zip(("positions_mm", "times_ps", "energies_kev"), map(np.ndarray.tolist, events.arrays), strict=True))
    answer = service.post(json.dumps(batch, indent=indent).encode(), "application/json", Accept=ARROW)
    x_mm = pa.ipc.open_stream(answer.data).read_all()["x_mm"].to_numpy()
    assert np.array_equal(x_mm, reconstruct(events).position_mm[:, 0], equal_nan=True)
    batch["positions_mm"][20_000][1].pop()
    refused = service.post(json.dumps(batch, indent=indent).encode(), "application/json")
    assert "event 20000 does not" in refused.json()["error"]["message"]


def test_nulls_and_exact_times_in_json(service):
    times = EVENTS.times_ps[:2].astype(np.int64) + 2**62
    answer = service.post(batch(times_ps=[times[0].tolist(), [1, None, 2]])).json()
    assert answer["time_ps"] == [reconstruct(EVENTS.positions_mm[:2], times, EVENTS.energies_kev[:2]).time_ps[0], None]
    assert answer["status"] == [0, 1] and answer["position_mm"][1] == [None] * 3


@pytest.mark.parametrize("word", ["NaN", "-NaN", "Infinity", "-Infinity", "Inf"])
@pytest.mark.parametrize("name", ["positions_mm", "times_ps", "energies_kev"])
def test_a_number_that_json_lacks_spoils_only_its_event(service, tmp_path, name, word):
    values = getattr(EVENTS[:2], name).copy()
    values[1].flat[1] = np.nan
    body = batch(**{name: values.tolist()}).replace(b"NaN", word.encode())
    assert word.encode() in body and service.post(body).json()["status"] == [0, 1]
    (tmp_path / "e.json").write_bytes(body.replace(b", ", b",\n"))
    assert reconstruct(read_events(tmp_path / "e.json")).status.tolist() == [0, 1]


def test_such_a_word_stays_as_it_is_in_text(tmp_path):
    ids = ['a " NaN', "[NaN,Inf\\"]
    (tmp_path / "e.json").write_bytes(batch(labels={"event_id": ids}, note=np.nan))
    assert read_events(tmp_path / "e.json").labels["event_id"].to_pylist() == ids


def test_labels_warnings_and_gate_files(service, tmp_path):
    answer = service.post(
        arrow_body(Events(*EVENTS[:2].arrays, {"event_id": pa.array(["<b>", None])})), ARROW, Accept=JSON
    )
    assert answer.json()["labels"] == {"event_id": ["<b>", None]}
    refusal = service.post(in_ns := npz_body(times_ps=EVENTS.times_ps / 1000), NPZ)
    assert refusal.status == 422 and refusal.json()["error"]["finding"] == "wrong-times"
    assert "look like ns" in (message := refusal.json()["error"]["message"]) and "accept=wrong-times" in message
    accepted = service.post(in_ns, NPZ, "/v1/reconstruct?accept=wrong-times").headers
    assert "look like ns" in accepted["X-Trio-Warnings"] and "wrong-times" in accepted["X-Trio-Findings"]
    producers.write_root(tmp_path / "g", Hits=producers.gate9_hits(EVENTS))
    answer = service.post((tmp_path / "g").read_bytes(), "application/octet-stream").json()
    assert answer["counts"] == {"ok": 200} and answer["left_out"] == {"prompt photons": 200}


BAD = [
    *((body[: len(body) // 2 + 3], kind, "", None) for kind, body in BODIES.items()),
    *((b"", kind, "", None) for kind in BODIES),
    *((BODIES[a], b, "", None) for a in BODIES for b in BODIES if a != b),
    (BODIES[ARROW][:-8], ARROW, "", "body"),
    (BODIES[JSON], "text/plain", "", "Content-Type"),
    (b"\x89HDF\r\n\x1a\n", "application/octet-stream", "", "body"),
    (gzip.compress(BODIES[CSV])[:-20], CSV, "", "body"),
    (batch(times_ps=[[1, 2, 3], [1, 2]]), JSON, "", "times_ps"),
    (batch(times_ps=[[1, 2, 3], None]), JSON, "", "times_ps"),
    (batch(times_ps=[[1, 2, 3]]), JSON, "", "times_ps"),
    (batch(times_ps=7), JSON, "", "times_ps"),
    (batch(energies_kev=[[1, "2", 3], [1, 2, 3]]), JSON, "", "energies_kev"),
    (batch(energies_kev=[[1, True, 3], [1, 2, 3]]), JSON, "", "energies_kev"),
    (batch(positions_mm=[[1, 2, 3]] * 2), JSON, "", "positions_mm"),
    (b'{"positions_mm": [], "times_ps": []}', JSON, "", "energies_kev"),
    (b'{"positions_mm":' + b"[" * 100_000 + b"]" * 100_000 + b"}", JSON, "", "positions_mm"),
    (b'{"a":' * 100_000 + b"1" + b"}" * 100_000, JSON, "", "body"),
    (batch(metod="trio"), JSON, "", "metod"),
    (batch(scanner={"crt_ps": -1}), JSON, "", "scanner.crt_ps"),
    (batch(scanner=str(HERE.parent / "pyproject.toml")), JSON, "", "scanner"),
    (batch(), JSON, "?scanner=pyproject.toml", "scanner"),
    (batch(), JSON, "?method=best", "method"),
    (npz_body(times_ps=np.zeros((200, 2))), NPZ, "", "times_ps"),
    (npz_body(times_ps=np.zeros((7, 3))), NPZ, "", "times_ps"),
    (npz_body(times_ps=EVENTS.times_ps.astype(object)), NPZ, "", "body"),
]


@pytest.mark.parametrize(("body", "kind", "query", "field"), BAD, ids=range(len(BAD)))
def test_a_bad_request_gets_a_4xx_and_the_next_one_works(service, body, kind, query, field):
    answer = service.post(body, kind, f"/v1/reconstruct{query}")
    error = answer.json()["error"]
    assert 400 <= answer.status < 500 and error["request_id"] == answer.headers["X-Request-ID"]
    assert error["code"] and error["message"] and error["field"] == (field or error["field"] or "named")
    assert service.post(batch()).status == 200


def test_damaged_bytes_never_give_a_5xx(service):
    rng = np.random.default_rng(0)
    for kind, whole in BODIES.items():
        for _ in range(150):
            body = np.frombuffer(whole, np.uint8).copy()
            body[rng.integers(2200, size=2) * rng.choice([1, -1])] = rng.integers(256, size=2)
            assert service.post(body.tobytes(), kind).status < 500


def test_other_errors_share_the_shape(service):
    answers = service.get("/nowhere"), service.get("/v1/image"), service.post(batch(), Accept="image/gif")
    assert [each.json()["error"]["code"] for each in answers] == ["not_found", "method_not_allowed", "not_acceptable"]


def test_logs_and_metrics(service):
    service.post(batch(times_ps=[[987654321.5] * 3] * 2), X_Request_ID="run-7")
    service.post(csv_body() + b"987654321x" + b",1" * 18, CSV, X_Request_ID='" injected')
    metrics, log = service.get("/metrics").data.decode(), service.log.read_text()
    assert '"request_id": "run-7", "route": "/v1/reconstruct", "status": 200, "events": 2' in log
    assert "987654321" not in log and "injected" not in log
    assert 'trio_requests_total{route="/v1/reconstruct",status="422"}' in metrics and "trio_events_total{" in metrics
    assert "trio_bytes_in_flight 0.0" in metrics and "trio_cuda_fault 0.0" in metrics


def test_images(service):
    query = "/v1/image?voxel_mm=5&fov_mm=50,60,70&iterations=3"
    wanted = make_image(reconstruct(*EVENTS.arrays), voxel_mm=5, fov_mm=(50, 60, 70), iterations=3)
    for body, kind in ((BODIES[JSON], JSON), (BODIES[NPZ], NPZ), (service.post(BODIES[CSV], CSV).data, CSV)):
        nifti = nibabel.Nifti1Image.from_bytes(
            gzip.decompress(service.post(body, kind, query, Accept="application/gzip").data)
        )
        np.testing.assert_allclose(nifti.get_fdata(), wanted.data, rtol=1e-4)
    answer = service.post(BODIES[ARROW], ARROW, query).json()
    assert (
        answer["shape"] == [10, 12, 14]
        and sum(answer["chi2_histogram"]["counts"]) + answer["chi2_histogram"]["above"] == 200
    )
    for path, field in (
        ("image?voxel_mm=0.5&fov_mm=200,200,200", "voxel_mm"),
        ("image?iterations=101", "iterations"),
        ("image?fov_mm=1", "fov_mm"),
        ("simulate?n=1000001", "n"),
    ):
        assert service.post(batch(), path=f"/v1/{path}").json()["error"]["field"] == field


def test_the_client(service):
    found = Client(service.url, batch_events=7).reconstruct(*EVENTS.arrays, Scanner(crt_ps=300), min_probability=0.2)
    wanted = reconstruct(*EVENTS.arrays, Scanner(crt_ps=300), min_probability=0.2)
    assert np.array_equal(found.covariance_mm2, wanted.covariance_mm2) and found.counts() == wanted.counts()
    assert len(Client(service.url).reconstruct([], [], [])) == 0
    assert len(Client(service.url).fit(EVENTS.arrays, Scanner(), "trio", 4)) == len(EVENTS)
    with pytest.raises(ServiceError, match="422: method"):
        Client(service.url).reconstruct(*EVENTS.arrays, method="best")


@pytest.mark.slow
def test_schemathesis_finds_no_5xx(tmp_path):
    with serve(max_voxel_visits=3e8, max_simulated_events=10_000) as service:
        options = "--checks not_a_server_error,response_schema_conformance --max-examples 40 --seed 1"
        command = [sys.executable, "-m", "schemathesis.cli", "run", f"{service.url}/openapi.json", *options.split()]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0 and "Tested: 23" in done.stdout, done.stdout[-6000:]
        assert '"status": 5' not in service.log.read_text()
