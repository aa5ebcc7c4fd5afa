"""What the routes share: the backend, the worker threads, the acquisitions and the metrics."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import prometheus_client as prometheus
from fastapi import Request

from trio_gpu import __version__
from trio_gpu.interface import backends
from trio_gpu.values.errors import Cancelled
from trio_gpu.values.progress import cancelled_by, checkpoint
from trio_gpu.values.scanner_values import DEFAULT_SCANNER, as_scanner
from trio_gpu.values.threads import core_count

from .intake import Budget
from .jobs import Jobs
from .models import Health
from .refusals import Refusal
from .settings import Settings
from .shelf import Shelf

T = TypeVar("T")
_MOST_SLOW_JOBS = 3


async def _disconnection(request: Request) -> None:
    await asyncio.sleep(0.05)  # most batches are done by then, and are quicker unwatched
    while (await request.receive())["type"] != "http.disconnect":
        pass


class Runtime:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.scanner = as_scanner(settings.scanner) if settings.scanner else DEFAULT_SCANNER
        backends.resolve(settings.backend)  # fail now, not on the first request
        self.budget = Budget(settings.max_bytes_in_flight)
        self.stopping: Callable[[], bool] = lambda: False
        self.stop: Callable[[], None] = lambda: None
        self._ending = threading.Event()
        self._batches = ThreadPoolExecutor(min(max(core_count(), 2), 4), "trio-batch")
        self._slow, self._slow_jobs = ThreadPoolExecutor(1, "trio-image"), 0
        self._looking = ThreadPoolExecutor(2, "trio-look")
        self.shelf, self.jobs = Shelf(settings), Jobs(settings)
        self.listens_on_loopback = True

        self.registry = registry = prometheus.CollectorRegistry()
        prometheus.ProcessCollector(registry=registry)
        self.requests = prometheus.Counter(
            "trio_requests", "Requests answered.", ["route", "status"], registry=registry
        )
        buckets = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100)
        self.seconds = prometheus.Histogram(
            "trio_request_seconds", "Latency.", ["route"], buckets=buckets, registry=registry
        )
        self.events = prometheus.Counter(
            "trio_events", "Events reconstructed.", ["backend", "status"], registry=registry
        )
        in_flight = prometheus.Gauge("trio_bytes_in_flight", "Request bytes held.", registry=registry)
        in_flight.set_function(lambda: self.budget.used)
        fault = prometheus.Gauge("trio_cuda_fault", "1 once a CUDA error has ended GPU use.", registry=registry)
        fault.set_function(lambda: backends.cuda_fault() is not None)
        active = prometheus.Gauge("trio_backend", "1 for the backend in use.", ["backend"], registry=registry)
        for name in backends.PREFERENCE:
            active.labels(name).set_function(lambda name=name: self.health().backend == name)  # type: ignore[misc]

    def health(self) -> Health:
        fault = backends.cuda_fault()
        if fault and self.settings.backend == "cuda":
            return Health(status="failed", backend="cuda", detail="", cuda_fault=fault, version=__version__)
        backend = backends.resolve(self.settings.backend)
        return Health(
            status="degraded" if fault else "ok",
            backend=backend.name,
            detail=backend.detail,
            cuda_fault=fault,
            version=__version__,
        )

    def count(self, backend: str, statuses: dict[str, int]) -> None:
        for status, events in statuses.items():
            self.events.labels(backend, status).inc(events)

    def cancel_all(self) -> None:
        self._ending.set()
        self.jobs.cancel_all()

    async def look(self, request: Request, work: Callable[[], T]) -> T:
        """For those who watch an acquisition. They have their own threads, so that no batch waits for them."""
        return await self._on(self._looking, request, work)

    async def compute(self, request: Request, work: Callable[[], T], slow: bool = False) -> T:
        """Run off the event loop, until the client leaves. Images and simulations have their own thread."""
        if slow and self._slow_jobs >= _MOST_SLOW_JOBS:
            raise Refusal(503, "the service is busy with other images; retry shortly")
        self._slow_jobs += slow
        try:
            return await self._on(self._slow if slow else self._batches, request, work)
        finally:
            self._slow_jobs -= slow

    async def _on(self, threads: ThreadPoolExecutor, request: Request, work: Callable[[], T]) -> T:
        abandoned = threading.Event()

        def run() -> T:
            try:
                with cancelled_by(abandoned), cancelled_by(self._ending):
                    checkpoint()
                    return work()
            except Cancelled:
                raise Refusal(
                    *((499, "the client left") if abandoned.is_set() else (503, "the service is stopping"))
                ) from None

        def leave(*_: object) -> None:
            abandoned.set()
            job.cancel()  # if it has not begun

        job = threads.submit(run)
        result, watch = asyncio.wrap_future(job), asyncio.ensure_future(_disconnection(request))
        watch.add_done_callback(leave)
        try:
            await asyncio.wait([result])
            if result.cancelled():
                raise Refusal(499, "the client left")
            return result.result()
        finally:
            watch.cancel()
            result.add_done_callback(lambda done: done.cancelled() or done.exception())  # nobody else will look
            if self.health().status == "failed":
                self.stop()  # only a new process can use the GPU again, and Docker restarts none for ill health
