"""Many clients against one service on loopback, for a bounded time.

Every request must get its own correct answer or a 503, memory must level off, and health must
answer throughout. Some clients post singles, some run an acquisition, some leave in mid-request, and some stall.
"""

import argparse
import http.client
import io
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from typing import Any

import numpy as np
import orjson
import psutil
import pyarrow as pa
import pyarrow.csv
from serving import Service, arrow_body, serve, table_body

from trio_gpu import Events, reconstruct, simulate, simulate_scan
from trio_gpu.formats.schema import event_table
from trio_gpu.workflows.connection import ARROW

_SIZES = {ARROW: (1, 1000, 20_000, 100_000), "application/json": (1, 100, 5000), "text/csv": (1, 100, 5000)}


def json_body(events: Events) -> bytes:
    arrays = dict(zip(("positions_mm", "times_ps", "energies_kev"), events.arrays, strict=True))
    return orjson.dumps(arrays, option=orjson.OPT_SERIALIZE_NUMPY)


def _refused(answer: Any) -> str:
    return "busy" if answer.status == 503 and "Retry-After" in answer.headers else f"status {answer.status}"


def _ask(service: Service, kind: str, events: Events, wanted: np.ndarray) -> str:
    if kind == "text/csv":
        pyarrow.csv.write_csv(event_table(events), text := io.BytesIO())
    body = text.getvalue() if kind == "text/csv" else arrow_body(events) if kind == ARROW else json_body(events)
    answer = service.post(body, kind)
    if answer.status != 200:
        return _refused(answer)
    if kind == "application/json":
        got = orjson.loads(answer.data)["chi2"]
    else:
        data = pa.py_buffer(answer.data)
        got = (pa.ipc.open_stream(data).read_all() if kind == ARROW else pyarrow.csv.read_csv(data))["chi2"].to_numpy()
    return "correct" if np.array_equal(np.array(got, np.float32), wanted, equal_nan=True) else "wrong"


def _post_singles(service: Service, body: bytes, wanted: np.ndarray) -> str:
    answer = service.post(body, ARROW)
    if answer.status != 200:
        return _refused(answer)
    return "correct" if np.array_equal(pa.ipc.open_stream(answer.data).read_all()["chi2"], wanted) else "wrong"


def _acquire(service: Service, batches: list[bytes], wanted: np.ndarray) -> str:
    """From opening to deleting. A request that gets a 503 is made again."""

    def ask(*request: Any, **headers: str) -> Any:
        while (answer := service.ask(*request, **headers)).status == 503:
            time.sleep(0.2)
        return answer

    id = ask("POST", "").json()["id"]
    answers = [ask("PUT", f"/{id}/batches/{number}", body) for number, body in enumerate(batches)]
    answers += [ask("GET", f"/{id}/image"), ask("POST", f"/{id}/close"), ask("GET", f"/{id}/vertices", Accept=ARROW)]
    if refused := [each for each in (*answers, ask("DELETE", f"/{id}")) if each.status >= 300]:
        return _refused(refused[0])
    return "acquired" if np.array_equal(pa.ipc.open_stream(answers[-1].data).read_all()["chi2"], wanted) else "wrong"


def _misbehave(service: Service, body: bytes, rng: np.random.Generator) -> str:
    """Sends all or half of a request, reads nothing, and leaves at once or after a stall."""
    path, sent = rng.choice(["/v1/reconstruct", "/v1/image"]), len(body) // int(rng.integers(1, 3))
    with closing(http.client.HTTPConnection("127.0.0.1", service.port, timeout=60)) as peer, suppress(ConnectionError):
        peer.request("POST", path, body[:sent], {"Content-Type": ARROW, "Content-Length": str(len(body))})
        time.sleep(rng.choice([0, 0.1, 3]))
    return "left"


def soak(service: Service, clients: int, seconds: float) -> tuple[Counter[str], list[float], list[float]]:
    """Outcomes, the health check's seconds, and the service's megabytes over time."""
    events = simulate(150_000, seed=1)
    singles = simulate_scan(activity_mbq=10, seconds=0.002, three_photon_fraction=0.1, truth=False).to_arrow()
    of_singles, unread = (table_body(singles), reconstruct(singles).chi2), arrow_body(events[:50_000])
    batches = [table_body(singles[start : start + 20_000]) for start in range(0, len(singles), 20_000)]
    wanted, end = reconstruct(*events.arrays).chi2, time.monotonic() + seconds

    def client(number: int) -> Counter[str]:
        rng, outcomes = np.random.default_rng(number), Counter[str]()
        while time.monotonic() < end:
            kind = list(_SIZES)[rng.integers(len(_SIZES))]
            part = slice(start := int(rng.integers(50_000)), start + rng.choice(_SIZES[kind]))
            if (lot := rng.random()) < 0.05:
                outcome = _misbehave(service, unread, rng)
            elif lot < 0.09:
                outcome = _acquire(service, batches, of_singles[1])
            elif lot < 0.19:
                outcome = _post_singles(service, *of_singles)
            else:
                outcome = _ask(service, kind, events[part], wanted[part])
            outcomes[outcome] += 1
            time.sleep(0.2 * (outcome == "busy"))
        return outcomes

    health, memory, process, total = [], [], psutil.Process(service.process.pid), Counter[str]()
    with ThreadPoolExecutor(clients) as pool:
        results = pool.map(client, range(clients))
        while (start := time.monotonic()) < end:
            if service.get("/healthz").status != 200:
                total["unhealthy"] += 1
            health.append(time.monotonic() - start)
            memory.append(process.memory_info().rss / 1e6)
            time.sleep(0.2)
        return sum(results, total), health, memory


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, default=32)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--in-flight-mib", type=int, default=64, help="low by default, so that some get a 503")
    arguments = parser.parse_args()
    with serve(max_bytes_in_flight=arguments.in_flight_mib << 20) as service:
        outcomes, health, memory = soak(service, arguments.clients, arguments.seconds)
    fifths = [round(float(np.median(part))) for part in np.array_split(memory, 5)]
    print(f"requests: {dict(outcomes)}")
    print(f"health: {len(health)} answers, median {1e3 * np.median(health):.0f} ms, slowest {1e3 * max(health):.0f} ms")
    print(f"memory: median of each fifth {fifths} MB, peak {max(memory):.0f} MB")
    passed = {"correct", "acquired"} <= set(outcomes) <= {"correct", "acquired", "busy", "left"}
    return 0 if passed and max(health) < 3 and fifths[-1] < 1.15 * max(fifths[1:3]) else 1


if __name__ == "__main__":
    sys.exit(main())
