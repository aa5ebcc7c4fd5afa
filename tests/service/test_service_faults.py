"""Limits, load, signals and faults, each against a service of its own on loopback."""

import base64
import gzip
import http.client
import io
import shutil
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import numpy as np
import pyarrow as pa
import pytest
from conftest import DOUBLE, require, same
from serving import arrow_body, serve
from soak import json_body, soak
from trio_service.main import warn_if_exposed
from trio_service.settings import Settings

from trio_gpu import Client, ServiceError, reconstruct, reconstruct_files, simulate, write_events
from trio_gpu.workflows.connection import ARROW

EVENTS = simulate(20_000)
SMALL = json_body(EVENTS[:3])


def begin_upload(service, body, sent, kind="application/json"):
    connection = http.client.HTTPConnection("127.0.0.1", service.port, timeout=60)
    connection.request("POST", "/v1/reconstruct", body[:sent], {"Content-Type": kind, "Content-Length": len(body)})
    return closing(connection)


def wait_for_metric(service, line):
    for _ in range(600):
        if line in service.get("/metrics").data.decode():
            return
        time.sleep(0.05)
    pytest.fail(f"never saw {line}")


@pytest.mark.slow
def test_limits_on_size_pace_and_bytes_in_flight():
    zeros, big = np.zeros(10**6), SMALL + b" " * 900_000
    np.savez_compressed(npz := io.BytesIO(), times_ps=zeros)
    with pa.ipc.new_stream(
        arrow := io.BytesIO(), pa.schema({"a": "f8"}), options=pa.ipc.IpcWriteOptions(compression="zstd")
    ) as out:
        out.write_table(pa.table({"a": zeros}))
    with serve(max_body_bytes=10**6, max_bytes_in_flight=1_500_000, stall_seconds=2) as service:
        assert service.post(gzip.compress(big), Content_Encoding="gzip").status == 200
        assert service.post(iter([big[:50], big[50:]])).status == 200
        too_large = [
            service.post(big * 2),
            service.post(iter([big] * 3)),
            service.post(gzip.compress(big * 50), Content_Encoding="gzip"),
            service.post(gzip.compress(big * 50), "text/csv"),
            service.post(npz.getvalue(), "application/x-npz"),
            service.post(arrow.getvalue(), ARROW),
        ]
        assert [answer.status for answer in too_large] == [413] * 6
        with begin_upload(service, big * 2, 10) as unsent:  # refused on its header alone
            assert unsent.getresponse().status == 413
        with begin_upload(service, big, 10) as stalled:
            wait_for_metric(service, f"trio_bytes_in_flight {len(big)}")
            busy = service.post(big)
            assert (busy.status, busy.headers["Retry-After"], service.post(SMALL).status) == (503, "1", 200)
            found = Client(service.url).reconstruct(*EVENTS.arrays)  # splits on 413, and waits out the 503
            assert stalled.getresponse().status == 408
        assert same(found, reconstruct(*EVENTS.arrays))
        wait_for_metric(service, "trio_bytes_in_flight 0.0")


@pytest.mark.slow
def test_a_client_that_stops_reading_gives_up_its_share():
    body = arrow_body(simulate(300_000))
    with serve(stall_seconds=1) as service, begin_upload(service, body, len(body), ARROW):
        wait_for_metric(service, 'status="408"')
        wait_for_metric(service, "trio_bytes_in_flight 0.0")


@pytest.mark.slow
def test_silent_connections_are_closed():
    refused = b"POST /v1/reconstruct HTTP/1.1\r\nContent-Type: application/json\r\nContent-Length: 999999999999\r\n\r\n"
    with serve(stall_seconds=0.5) as service:
        for parts in ([], [b"POST /v1/reconstruct HTTP/1.1\r\nHo"], [refused, b"{"]):
            with socket.create_connection(("127.0.0.1", service.port), timeout=30) as client:
                for part in parts:
                    client.sendall(part)
                    time.sleep(0.1)
                answer = client.makefile("rb").read()  # returns once the service has closed
            assert answer[:12] == (b"HTTP/1.1 413" if refused in parts else b"")
        assert service.post(SMALL).status == 200


def test_sigterm_finishes_accepted_requests():
    with serve() as service, begin_upload(service, SMALL, 10) as upload:
        wait_for_metric(service, "trio_bytes_in_flight 65536")
        service.process.terminate()
        with pytest.raises(ConnectionRefusedError):
            for _ in range(100):
                with suppress(ConnectionResetError):  # it came just as the port closed
                    socket.create_connection(("127.0.0.1", service.port)).close()
                time.sleep(0.1)
        upload.send(SMALL[10:])
        assert b'"status":[0,0,0]' in upload.getresponse().read()
        assert service.process.wait(30) == 0


def test_the_token_guards_all_but_health(caplog):
    with serve(token="sesame") as service:
        assert [service.get(path).status for path in ("/healthz", "/readyz")] == [200, 200]
        for path in ("/", "/docs", "/openapi.json", "/metrics", "/v1/scanners"):
            assert service.get(path).status == service.get(path, Authorization="Bearer no").status == 401
            assert service.get(path, Authorization="Bearer sesame").status == 200
        password = "Basic " + base64.b64encode(b"me:sesame").decode()
        assert [service.get(path, Authorization=password).status for path in ("/docs", "/metrics")] == [200, 401]
        with pytest.raises(ServiceError, match="401"):
            Client(service.url).reconstruct(*EVENTS[:1].arrays)
        assert Client(service.url, "sesame").reconstruct(*EVENTS[:1].arrays).counts() == {"ok": 1}
        assert "sesame" not in service.log.read_text()
    warn_if_exposed(Settings().host, Settings())
    warn_if_exposed("0.0.0.0", Settings(token="sesame"))
    assert not caplog.text
    warn_if_exposed("0.0.0.0", Settings())
    assert "no token" in caplog.text


@pytest.mark.parametrize("setting", ["auto", "cuda"])
def test_a_cuda_fault_in_mid_request(tmp_path, setting):
    require(shutil.which("c++"), "a C++ compiler")
    with serve(
        env={"PYTHONPATH": str(DOUBLE), "CUPY_DOUBLE_FAIL_WHEN": str(tmp_path / "now")}, backend=setting
    ) as service:
        assert service.post(SMALL).json()["backend"] == "cuda"
        (tmp_path / "now").touch()
        answer = service.post(SMALL)
        if setting == "cuda":
            assert answer.status == 503 and service.process.wait(30) == 1
            return
        assert answer.json()["status"] == [0, 0, 0] and answer.json()["backend"] != "cuda"
        health, metrics = service.get("/readyz").json(), service.get("/metrics").data
        assert health["status"] == "degraded" and "illegal memory access" in health["cuda_fault"]
        assert b"trio_cuda_fault 1.0" in metrics and b'trio_backend{backend="cuda"} 0.0' in metrics


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"backend": "cuda", "env": {"CUDA_VISIBLE_DEVICES": ""}}, "cuda backend is not available"),
        ({"stall_seconds": -1}, "TRIO_STALL_SECONDS"),
    ],
)
def test_a_service_that_cannot_start_says_why(settings, words):
    with pytest.raises(RuntimeError, match=words), serve(**settings):
        pass


@pytest.mark.slow
def test_a_restart_in_mid_file_changes_nothing(tmp_path, trio):
    write_events(EVENTS, tmp_path / "e.parquet")
    with ThreadPoolExecutor() as pool, serve() as first:
        assert trio("reconstruct", "e.parquet", "-o", "calm.csv", "--url", first.url)[0] == 0
        client = Client(first.url, batch_events=50)
        running = pool.submit(reconstruct_files, tmp_path / "e.parquet", tmp_path / "disturbed.csv", client=client)
        while first.log.read_text().count('"events": 50') < 20:
            assert not running.done()
            time.sleep(0.005)
        first.process.kill()
        first.process.wait()
        with serve(first.port) as second:
            running.result(120)
            assert '"events": 50' in second.log.read_text()
    assert (tmp_path / "disturbed.csv").read_bytes() == (tmp_path / "calm.csv").read_bytes()


@pytest.mark.slow
def test_32_clients_for_a_while():
    with serve(max_bytes_in_flight=32 << 20) as service:
        outcomes, health, memory = soak(service, 32, 30)
    assert outcomes["correct"] > 32 and set(outcomes) - {"acquired"} == {"correct", "busy", "left"}
    assert len(health) > 3 and max(memory) < 1000


def test_large_bodies_arrive_whole_in_reused_memory_and_requests_after_them_are_read():
    """The second is shorter than the first, and the next request is in the packet of its last bytes."""
    events = simulate(200_000)
    head = "POST /v1/reconstruct HTTP/1.1\r\nContent-Type: {0}\r\nAccept: {0}\r\nContent-Length: {1}\r\n\r\n"
    with serve() as service, socket.create_connection(("127.0.0.1", service.port), timeout=60) as client:
        answers = client.makefile("rb")

        def answer():
            assert answers.readline().startswith(b"HTTP/1.1 200")
            return answers.read(int(http.client.parse_headers(answers)["Content-Length"]))

        for part in (events, events[20_000:], events[::-1]):
            body = arrow_body(part)
            assert len(body) > 16 << 20
            client.sendall(head.format(ARROW, len(body)).encode() + body + b"GET /healthz HTTP/1.1\r\n\r\n")
            times = pa.ipc.open_stream(answer()).read_all()["t_ps"].to_numpy()
            np.testing.assert_array_equal(times, reconstruct(*part.arrays).time_ps)
            assert b'"ok"' in answer()
