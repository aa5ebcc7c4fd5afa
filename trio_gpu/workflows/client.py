"""A client of trio-serve. It splits large inputs, retries with back-off, and keeps their order."""

import dataclasses
import json
import random
import time
from typing import Any
from urllib.parse import urlencode

import pyarrow as pa
import urllib3

from ..fit.solver import withdraw_coarse
from ..formats.schema import vertices_from
from ..values.checks import whole_number
from ..values.errors import InputError, ServiceError
from ..values.events import Events, split
from ..values.scanner import Scanner, brief_values
from ..values.scanner_values import ScannerLike
from ..values.selection import SelectLike, as_selection
from ..values.vertices import Vertices, join
from .batch import ABSENT, given_events, warn_of

ARROW = "application/vnd.apache.arrow.stream"
_TRANSIENT = (408, 429, 502, 503, 504)


class Client:
    """`retry_seconds` is how long one batch keeps being retried, as while the service restarts."""

    def __init__(
        self,
        url: str,
        token: str | None = None,
        *,
        batch_events: int = 200_000,
        retry_seconds: float = 60,
        timeout_seconds: float = 120,
    ) -> None:
        if not url.startswith(("http://", "https://")):
            raise InputError(f"the service's URL must start with http:// or https://, not {url!r}", "url")
        self._url, self._retry_seconds = url.rstrip("/"), retry_seconds
        self._batch_events = whole_number("batch_events", batch_events, 1)
        headers = {"Content-Type": ARROW, "Accept": ARROW} | ({"Authorization": f"Bearer {token}"} if token else {})
        timeout = urllib3.Timeout(connect=5, read=timeout_seconds)
        self._pool = urllib3.PoolManager(headers=headers, retries=False, timeout=timeout)

    def _post(self, query: str, body: Any) -> Any:
        deadline, pause = time.monotonic() + self._retry_seconds, 0.1
        while True:
            wait = pause * random.uniform(1, 1.5)
            try:
                response = self._pool.request("POST", f"{self._url}/v1/reconstruct?{query}", body=body)
                if response.status not in _TRANSIENT:
                    return response
                cause, asked = _reason(response), response.headers.get("Retry-After", "")
                wait += int(asked) if asked.isdigit() else 0
            except urllib3.exceptions.HTTPError as error:
                cause = str(error.__cause__ or error)
            if time.monotonic() + wait > deadline:
                raise ServiceError(f"gave up on {self._url} after {self._retry_seconds:g} s: {cause}")
            time.sleep(wait)
            pause = min(2 * pause, 3)

    def _batch(self, query: str, events: Events) -> list[Vertices]:
        table, sink = events.to_arrow(), pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as stream:
            stream.write_table(table)
        response = self._post(query, memoryview(sink.getvalue()).cast("B"))
        if response.status == 413 and len(events) > 1:
            self._batch_events = min(self._batch_events, -(-len(events) // 2))
            return self._batches(query, events)
        if response.status != 200:
            raise ServiceError(f"{self._url} refused the batch: {_reason(response)}")
        try:
            found = vertices_from(pa.ipc.open_stream(response.data).read_all(), response.headers["X-Trio-Backend"])
        except (pa.ArrowException, OSError, KeyError, InputError) as error:
            raise ServiceError(f"{self._url} did not answer with vertices") from error
        if len(found) != len(events):
            raise ServiceError(f"{self._url} answered {len(events)} events with {len(found)} vertices")
        return [found]

    def _batches(self, query: str, events: Events) -> list[Vertices]:
        parts = list(split([events], self._batch_events)) or [events]
        return [found for part in parts for found in self._batch(query, part)]

    def _posted(self, events: Events, scanner: Scanner | None, **options: Any) -> Vertices:
        """A crystal table is too long for the query, and goes in each batch's metadata."""
        in_body = scanner if scanner and scanner.crystals else None
        options["scanner"] = json.dumps(brief_values(scanner)) if scanner and not in_body else None
        query = urlencode({name: value for name, value in options.items() if value is not None})
        return join(self._batches(query, Events(*events.arrays, scanner=in_body)))

    def fit(
        self, arrays: tuple[Any, Any, Any], scanner: Scanner, method: str, iterations: int, block_readout: bool = False
    ) -> Vertices:
        """For the library's own use: the bare fit, with no cut and no warning."""
        options = {"method": method, "iterations": iterations, "block_readout": block_readout or None}
        return self._posted(Events(*arrays), scanner, **options)

    def reconstruct(
        self,
        positions_mm: Any,
        times_ps: Any = ABSENT,
        energies_kev: Any = ABSENT,
        scanner: ScannerLike | None = None,
        method: str = "trio",
        *,
        iterations: int | None = None,
        min_probability: float | None = None,
        select: SelectLike | None = None,
    ) -> Vertices:
        """As `trio_gpu.reconstruct`. With no scanner, neither given nor the events' own, the service uses its own."""
        events = given_events(positions_mm, times_ps, energies_kev, scanner)
        selection = as_selection(("standard" if events.raw else "none") if select is None else select)
        options = {"method": method, "iterations": iterations, "min_probability": min_probability}
        options["block_readout"] = events.raw or None
        found = self._posted(events, events.scanner, select=selection and json.dumps(selection.limits()), **options)
        if events.time_step_ps is not None and found.scanner:
            withdraw_coarse(found, events.time_step_ps, found.scanner)
        warn_of(found.warnings)
        return dataclasses.replace(found, labels=events.labels, threshold_kev=events.threshold_kev)


def _reason(response: Any) -> str:
    try:
        return f"{response.status}: {response.json()['error']['message']}"
    except (ValueError, KeyError, TypeError):
        return f"HTTP {response.status}"
