"""The figures of docs/acquisitions.md: the intake's pace beside a file's, the quick image's lag, and the memory."""

import argparse
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from measure_scans import later, water_scan, write_repeated
from serving import Service, serve, table_body

from trio_gpu import Client, reconstruct_files

_BATCH_ROWS = 2_000_000


def _seconds(work: Any) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def pace() -> None:
    """Of 160 million singles at 10 MBq, in Arrow. The sender, the service and the disk share the machine."""
    with tempfile.TemporaryDirectory() as folder, serve() as service:
        singles = write_repeated(water_scan(10, 1e7, truth=False).to_arrow(), 1, 5, path := Path(folder, "s.arrow"))
        for _ in range(5):
            path.touch()  # so that it is sent anew
            from_file = _seconds(lambda: reconstruct_files(path, Path(folder, "v.parquet"), pairs=True))
            sent = _seconds(lambda: Client(service.url).send(path))
            print(f"from the file {singles / from_file / 1e6:.0f} M/s, sent {singles / sent / 1e6:.0f} M/s: ", end="")
            print(f"{from_file / sent:.2f}")


def _endless(table: Any, seconds: float) -> Iterator[Any]:
    """The same singles again and again, on a clock that goes on."""
    for lap in range(10**6):
        moved = later(table, lap * seconds)
        yield from (moved[start : start + _BATCH_ROWS] for start in range(0, len(table), _BATCH_ROWS))


def _watch(service: Service, id: str, acknowledged: list[float], lags: list[float], ended: threading.Event) -> None:
    """As the page does. An image's lag runs from the acknowledgement of the first batch that the last one lacked."""
    held = 0
    while not ended.wait(0.5):
        service.ask("GET", f"/{id}")
        now_held = service.ask("GET", f"/{id}/image?photons=2").json()["next_batch"]
        lags += [time.monotonic() - acknowledged[held]] if held < min(now_held, len(acknowledged)) else []
        held = now_held


def long_scan() -> None:
    """2 x 10^9 singles as fast as they go, with the quick image watched."""
    acknowledged, lags, memory, ended = list[float](), list[float](), [], threading.Event()
    batches = _endless(water_scan(10, 5e6, truth=False).to_arrow(), 0.5)
    with serve() as service:
        id, rows = service.ask("POST", "").json()["id"], 0
        (watcher := threading.Thread(target=_watch, args=(service, id, acknowledged, lags, ended))).start()
        while rows < 2e9:
            answer = service.ask("PUT", f"/{id}/batches/{len(acknowledged)}", table_body(next(batches)))
            rows = answer.json()["rows_received"]
            acknowledged.append(time.monotonic())
            memory.append(psutil.Process(service.process.pid).memory_info().rss / 1e6)
        ended.set()
        watcher.join()
        status = service.ask("POST", f"/{id}/close").json()
    print(f"{rows:,} in {acknowledged[-1] - acknowledged[0]:.0f} s, kept in {status['bytes_on_disk'] / 1e6:.0f} MB")
    print(f"memory by fifths: {[round(float(np.median(part))) for part in np.array_split(memory, 5)]} MB")
    print(f"the quick image's lag: median {np.median(lags):.2f} s, most {max(lags):.2f} s;", *status["warnings"])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (pace, long_scan)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
