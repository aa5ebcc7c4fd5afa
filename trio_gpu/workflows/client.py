"""A client of trio-serve. It splits large inputs, retries with back-off, and keeps their order."""

import dataclasses
import json
import math
from typing import Any

import pyarrow as pa

from ..fit.solver import withdraw_coarse
from ..formats.options import ReadOptions
from ..formats.schema import vertices_from
from ..inputs.reader import Reader
from ..values.checks import number_within, whole_number
from ..values.codes import OF_THE_FIT
from ..values.errors import InputError, ServiceError
from ..values.events import Events, split
from ..values.findings import Accept, warnings_in
from ..values.scanner import Scanner, brief_values
from ..values.scanner_values import ScannerLike, as_scanner
from ..values.selection import SelectLike, as_selection
from ..values.vertices import Vertices, join
from .batch import ABSENT, given_events, warn_of, with_findings
from .connection import ARROW, Connection, arrow_body, reason_of
from .sending import Sender, Sent, growing_path, reading_query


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
        self._connection = Connection(url, token, retry_seconds, timeout_seconds)
        self._url, self._batch_events = self._connection.url, whole_number("batch_events", batch_events, 1)

    def _batch(self, query: dict[str, Any], events: Events) -> list[Vertices]:
        body = arrow_body(events.to_arrow())
        response = self._connection.request("POST", "/v1/reconstruct", query, body, Content_Type=ARROW, Accept=ARROW)
        if response.status == 413 and len(events) > 1:
            self._batch_events = min(self._batch_events, -(-len(events) // 2))
            return self._batches(query, events)
        if response.status != 200:
            raise ServiceError(f"{self._url} refused the batch: {reason_of(response)}")
        try:
            found = vertices_from(pa.ipc.open_stream(response.data).read_all(), response.headers["X-Trio-Backend"])
        except (pa.ArrowException, OSError, KeyError, InputError) as error:
            raise ServiceError(f"{self._url} did not answer with vertices") from error
        if len(found) != len(events):
            raise ServiceError(f"{self._url} answered {len(events)} events with {len(found)} vertices")
        return [found]

    def _batches(self, query: dict[str, Any], events: Events) -> list[Vertices]:
        parts = list(split([events], self._batch_events)) or [events]
        return [found for part in parts for found in self._batch(query, part)]

    def _posted(self, events: Events, scanner: Scanner | None, **options: Any) -> Vertices:
        """A crystal table is too long for the query, and goes in each batch's metadata."""
        in_body = scanner if scanner and scanner.crystals else None
        options["scanner"] = json.dumps(brief_values(scanner)) if scanner and not in_body else None
        return join(self._batches(options, Events(*events.arrays, scanner=in_body)))

    def fit(
        self, arrays: tuple[Any, Any, Any], scanner: Scanner, method: str, iterations: int, block_readout: bool = False
    ) -> Vertices:
        """For the library's own use: the bare fit, with no cut and no warning."""
        options = {"method": method, "iterations": iterations, "block_readout": block_readout or None}
        found = self._posted(Events(*arrays), scanner, accept=",".join(sorted(OF_THE_FIT)), **options)
        return dataclasses.replace(found, findings=())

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
        accept: Accept = (),
    ) -> Vertices:
        """As `trio_gpu.reconstruct`. With no scanner, neither given nor the events' own, the service uses its own."""
        events = given_events(positions_mm, times_ps, energies_kev, scanner)
        selection = as_selection(("standard" if events.raw else "none") if select is None else select)
        options = {"method": method, "iterations": iterations, "min_probability": min_probability}
        options["block_readout"] = events.raw or None
        options["accept"] = ",".join(sorted(OF_THE_FIT))  # so that a refusal is raised here, with its finding
        found = self._posted(events, events.scanner, select=selection and json.dumps(selection.limits()), **options)
        if events.time_step_ps is not None and found.scanner:
            withdraw_coarse(found, events.time_step_ps, found.scanner)
        of_service = [dataclasses.replace(each, accepted=False) for each in found.findings if not each.is_routine]
        found = with_findings(found, events, of_service, accept)
        warn_of(warnings_in(finding for finding in found.findings if finding in of_service))
        return dataclasses.replace(found, labels=events.labels, threshold_kev=events.threshold_kev)

    def send(
        self,
        inputs: Any,
        scanner: ScannerLike | None = None,
        *,
        name: str | None = None,
        acquisition: str | None = None,
        follow: bool = False,
        idle_seconds: float = 60,
        close: bool = True,
        min_probability: float | None = None,
        select: SelectLike | None = None,
        most_pairs: int | None = None,
        progress: bool = False,
        **read_options: Any,
    ) -> Sent:
        """Send a scan to an acquisition, and give its `id` and `account`. docs/acquisitions.md describes it.

        `inputs` are files, a table, a simulated scan, or one pipe. With `follow`, one file is sent as it grows, until
        it has not for `idle_seconds`. The same call goes on where it broke off. `acquisition` is the id of one that is
        open already. `read_options` are those of `EventReader`.
        """
        given, selection = None if scanner is None else as_scanner(scanner), as_selection(select or "none")
        query = reading_query(ReadOptions(**read_options))
        query |= {"name": name, "min_probability": min_probability, "most_pairs": most_pairs}
        query["select"] = select and (json.dumps(selection.limits()) if selection else "none")
        sender = Sender(self._connection, query, given, acquisition, progress)
        if path := growing_path(inputs, follow):
            sender.send_bytes(path, number_within("idle_seconds", idle_seconds, 0, math.inf) if follow else 0)
        else:
            sender.send_files(lambda: Reader.of_inputs(inputs, given, read_options))
        sent = sender.end(close)
        warn_of(sent.account.warnings)
        return sent
