"""Sends a scan while the service is killed at random moments, and while its disk is full.

After each restart the service must have every batch that it acknowledged, and in the end the file's vertices.
"""

import argparse
import itertools
import resource
import tempfile
import threading
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import urllib3
from serving import ARROW, Service, serve, table_body

from trio_gpu import reconstruct, simulate_scan
from trio_gpu.simulation import Cylinder


def scan_in_batches(seconds: float, rng: np.random.Generator) -> tuple[Any, list[bytes]]:
    options: dict[str, Any] = {"activity_mbq": 2, "intrinsic_mbq": 1, "three_photon_fraction": 0.3, "truth": False}
    table = simulate_scan(Cylinder(40, 80), "quadra-10pct-fwhm", seconds=seconds, **options).to_arrow()
    edges = np.sort([0, *rng.integers(len(table), size=len(table) // 30_000), len(table)])
    return table, [table_body(table[start:stop]) for start, stop in itertools.pairwise(edges)]


def is_as_the_file(service: Service, id: str, table: Any) -> bool:
    account = service.ask("POST", f"/{id}/close").json()["account"]
    found = pa.ipc.open_stream(service.ask("GET", f"/{id}/vertices", Accept=ARROW).data).read_all()
    return account["rows_read"] == account["singles"] == len(table) and np.array_equal(
        found["t_ps"], reconstruct(table).time_ps
    )


def with_kills(kills: int, seed: int) -> tuple[bool, int]:
    """Whether nothing was lost or doubled, and how many of the kills fell after a commit but before its answer."""
    rng = np.random.default_rng(seed)
    (table, batches), acknowledged, unanswered = scan_in_batches(0.04 * kills, rng), 0, 0
    with tempfile.TemporaryDirectory() as folder:
        for left in range(kills, -1, -1):
            with serve(data_dir=folder) as service:
                status = service.ask("POST", "?key=scan").json()
                if status["next_batch"] - acknowledged not in (0, 1):
                    return False, unanswered
                unanswered, acknowledged = unanswered + status["next_batch"] - acknowledged, status["next_batch"]
                if left:
                    threading.Timer(rng.uniform(0, 0.08), service.process.kill).start()
                with suppress(urllib3.exceptions.HTTPError):
                    for number in range(acknowledged, len(batches)):
                        answer = service.ask("PUT", f"/{status['id']}/batches/{number}", batches[number])
                        acknowledged = answer.json()["next_batch"]
                if not left:
                    return is_as_the_file(service, status["id"], table), unanswered
                service.process.wait()
    raise AssertionError


def with_full_disk(seed: int) -> tuple[bool, int]:
    """The same, and the refusals. No file of the service may grow beyond a limit, which rises after each."""
    (table, batches), refusals, most_bytes = scan_in_batches(0.3, np.random.default_rng(seed)), 0, 1 << 20
    with serve() as service:
        id, number = service.ask("POST", "").json()["id"], 0
        while number < len(batches):
            resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (most_bytes, resource.RLIM_INFINITY))
            status = service.ask("PUT", f"/{id}/batches/{number}", batches[number]).status
            if status == 507:
                refusals, most_bytes = refusals + 1, most_bytes + 3_000_000
                if service.ask("GET", f"/{id}").json()["next_batch"] != number:
                    return False, refusals
            elif status != 200:
                return False, refusals
            number += status == 200
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        return is_as_the_file(service, id, table), refusals


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    (is_whole, unanswered), (is_whole_too, refusals) = (
        with_kills(arguments.kills, arguments.seed),
        with_full_disk(arguments.seed),
    )
    print(f"{arguments.kills} kills, {unanswered} between a commit and its answer: {'whole' if is_whole else 'LOST'}")
    print(f"{refusals} refusals for a full disk: {'whole' if is_whole_too else 'LOST'}")
    raise SystemExit(not (is_whole and is_whole_too))
