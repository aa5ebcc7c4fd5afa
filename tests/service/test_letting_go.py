"""Limits that do not trust the file, work that nobody waits for, and peers that block the exit."""

import http.client
import io
import resource
import shutil
import time
import zlib
from contextlib import ExitStack, closing

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet
import pytest
import uproot
from conftest import DOUBLE, require
from serving import arrow_body, serve, table_body

from trio_gpu import simulate
from trio_gpu.formats.schema import event_table
from trio_gpu.workflows.connection import ARROW

ANY_FILE, ROWS, LONG_ID = "application/octet-stream", 20_000, "x" * 10_000
ONE = simulate(1)
TABLE = event_table(ONE[np.zeros(ROWS, int)]).drop_columns("event_id")
SLOW_IMAGE = "/v1/image?iterations=100&voxel_mm=1.5&fov_mm=200,200,200"


def with_shared_id():
    return TABLE.append_column("event_id", pa.DictionaryArray.from_arrays(np.zeros(ROWS, "i1"), [LONG_ID]))


def parquet(table, **options):
    pyarrow.parquet.write_table(table, file := io.BytesIO(), compression="zstd", store_schema=False, **options)
    return file.getvalue()


def root_with_a_block_that_lies(path):
    """One basket's block is replaced by one of the same length that unpacks to far more than it states."""
    columns = {name: np.resize(TABLE[name].to_numpy(), 30_000) for name in TABLE.column_names[:15]}
    columns["x1_mm"] = np.random.default_rng(0).random(30_000).astype("f4").astype("f8")
    with uproot.recreate(path) as file:
        file.mktree("events", {name: column.dtype for name, column in columns.items()}).extend(columns)
    with uproot.open(path) as file:
        key = file["events/x1_mm"].basket_key(0)
    data, start = bytearray(path.read_bytes()), key.data_cursor.index + 9
    packed = zlib.compress(bytes(120_000_000))
    assert len(packed) < key.data_compressed_bytes - 9
    data[start : start + len(packed)] = packed
    return bytes(data)


def peak_mb(service):
    with open(f"/proc/{service.process.pid}/status") as file:
        return next(int(line.split()[1]) for line in file if line.startswith("VmHWM")) / 1000


@pytest.mark.slow
def test_every_format_s_limit_holds_for_what_it_unpacks_to(tmp_path):
    spelt_out = TABLE.append_column("event_id", pa.array([LONG_ID] * ROWS))
    prefixed = {"use_dictionary": False, "column_encoding": {"event_id": "DELTA_BYTE_ARRAY"}}
    one_long = table_body(TABLE.append_column("event_id", pa.array([LONG_ID] + ["a"] * (ROWS - 1))))
    with serve(max_body_bytes=4 << 20) as service:
        for body in (parquet(TABLE), root_with_a_block_that_lies(tmp_path / "a.root")[:100]):
            service.post(body, ANY_FILE)  # so that what it imports is loaded
        process, before = psutil.Process(service.process.pid), peak_mb(service)
        process.rlimit(resource.RLIMIT_DATA, (process.memory_info().data + (600 << 20),) * 2)
        for body in (parquet(with_shared_id()), parquet(spelt_out, **prefixed), table_body(with_shared_id())):
            assert len(body) < 4 << 20 and service.post(body, ANY_FILE).status == 413
        assert service.post(one_long, ARROW, Accept="application/x-npz").status == 413  # NumPy pads each id
        answer = service.post(root_with_a_block_that_lies(tmp_path / "a.root"), ANY_FILE)
        assert answer.status == 422 and b"more than it states" in answer.data
        assert service.post(one_long, ARROW).status == 200 and peak_mb(service) - before < 120


def sent(service, body, path="/v1/reconstruct"):
    connection = http.client.HTTPConnection("127.0.0.1", service.port, timeout=60)
    connection.request("POST", path, body, {"Content-Type": ARROW})
    return closing(connection)


def wait_until_idle(service):
    """Fails unless a half second with under a tenth of a core comes soon. The work left alone takes minutes."""
    process = psutil.Process(service.process.pid)
    assert any(process.cpu_percent(0.5) < 10 for _ in range(20))


@pytest.mark.parametrize("path", [SLOW_IMAGE, SLOW_IMAGE + "&mu_map=air&scanner=quadra"])
@pytest.mark.slow
def test_abandoned_images_free_the_cpu_and_the_queue(path):
    body = arrow_body(simulate(100_000))
    with serve(max_voxel_visits=1e13) as service:
        with ExitStack() as stack:
            for _ in range(3):
                stack.enter_context(sent(service, body, path))
            time.sleep(2)
            assert service.post(body, ARROW, "/v1/image?method=histogram").status == 503
        wait_until_idle(service)
        assert service.post(body, ARROW, "/v1/image?method=histogram").status == 200
        assert service.log.read_text().count('"status": 499') == 3


@pytest.mark.parametrize("path", ["/v1/reconstruct", SLOW_IMAGE])
@pytest.mark.slow
def test_neither_a_peer_that_stops_reading_nor_long_work_blocks_the_exit(path):
    body = arrow_body(simulate(400_000))
    with serve(shutdown_seconds=1, stall_seconds=600, max_voxel_visits=1e13) as service, sent(service, body, path):
        time.sleep(2)
        service.process.terminate()
        assert service.process.wait(15) == 0


@pytest.mark.slow
def test_the_exit_after_a_gpu_fault_has_the_same_deadline(tmp_path):
    require(shutil.which("c++"), "a C++ compiler")
    env = {"PYTHONPATH": str(DOUBLE), "CUPY_DOUBLE_FAIL_WHEN": str(tmp_path / "now")}
    settings, body = {"backend": "cuda", "shutdown_seconds": 1, "stall_seconds": 600}, arrow_body(simulate(200_000))
    with serve(env=env, **settings) as service, sent(service, body) as unread:
        assert (answer := unread.getresponse()).status == 200
        (tmp_path / "now").touch()
        assert service.post(arrow_body(ONE), ARROW).status == 503
        assert service.process.wait(15) == 1 and not answer.isclosed()
