"""A real trio-serve on loopback, for the demo, the benchmarks and the tests."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import urllib3

from trio_gpu import Events
from trio_gpu.formats.schema import event_table
from trio_gpu.workflows.connection import ARROW


@dataclass(frozen=True)
class Service:
    process: subprocess.Popen[bytes]
    port: int
    log: Path
    pool: urllib3.PoolManager

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    def get(self, path: str, **headers: str) -> Any:
        return self.pool.request("GET", self.url + path, headers=headers)

    def ask(self, method: str, path: str, body: Any = None, kind: str = ARROW, **headers: str) -> Any:
        """Below /v1/acquisitions."""
        named = headers | ({"Content-Type": kind} if body is not None else {})
        return self.pool.request(method, f"{self.url}/v1/acquisitions{path}", body=body, headers=named)

    def post(self, body: Any, kind: str = "application/json", path: str = "/v1/reconstruct", **headers: str) -> Any:
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        return self.pool.request("POST", self.url + path, body=body, headers={"Content-Type": kind, **named})


@contextmanager
def started(command: Sequence[str], env: Mapping[str, str], **options: Any) -> Iterator[Service]:
    """Run a command that serves, and wait until it says where."""
    with tempfile.NamedTemporaryFile(suffix=".log") as file:
        process, log = subprocess.Popen(command, env=env, stdout=file, stderr=file, **options), Path(file.name)
        try:
            deadline = time.monotonic() + 120
            while not (found := re.search(r"serves http://127\.0\.0\.1:(\d+)", log.read_text())):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"the service did not start:\n{log.read_text()}")
                time.sleep(0.05)
            with urllib3.PoolManager(maxsize=64, retries=False, timeout=300) as pool:
                yield Service(process, int(found[1]), log, pool)
        finally:
            process.terminate()
            try:
                process.wait(20)
            finally:
                process.kill()


@contextmanager
def serve(port: int = 0, env: Mapping[str, str] | None = None, **settings: object) -> Iterator[Service]:
    """trio-serve with these settings and none from the environment. By default its data folder is a temporary one."""
    clean = {name: value for name, value in os.environ.items() if not name.startswith("TRIO_")}
    clean |= {f"TRIO_{name.upper()}": str(value) for name, value in settings.items()} | dict(env or {})
    command = [sys.executable, "-m", "trio_service", "--port", str(port)]
    with tempfile.TemporaryDirectory() as folder, started(command, {"TRIO_DATA_DIR": folder} | clean) as service:
        yield service


def table_body(table: Any) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as stream:
        stream.write_table(table)
    return sink.getvalue().to_pybytes()


def arrow_body(events: Events) -> bytes:
    return table_body(event_table(events))
