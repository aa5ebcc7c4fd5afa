"""What the routes share: the backend, the worker threads and the metrics. No request leaves state here."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import prometheus_client as prometheus

from trio_gpu import __version__
from trio_gpu.interface import backends
from trio_gpu.values.scanner import as_scanner
from trio_gpu.values.threads import core_count

from .intake import Budget
from .models import Health
from .refusals import Refusal
from .settings import Settings

T = TypeVar("T")
_MOST_SLOW_JOBS = 3


class Runtime:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.scanner = settings, as_scanner(settings.scanner)
        backends.resolve(settings.backend)  # fail now, not on the first request
        self.budget = Budget(settings.max_bytes_in_flight)
        self.stopping: Callable[[], bool] = lambda: False
        self.stop: Callable[[], None] = lambda: None
        self._batches = ThreadPoolExecutor(min(max(core_count(), 2), 4), "trio-batch")
        self._slow, self._slow_jobs = ThreadPoolExecutor(1, "trio-image"), 0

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

    async def compute(self, work: Callable[[], T], slow: bool = False) -> T:
        """Run off the event loop. Images and simulations have their own thread, and never hold up a batch."""
        if slow and self._slow_jobs >= _MOST_SLOW_JOBS:
            raise Refusal(503, "the service is busy with other images; retry shortly")
        self._slow_jobs += slow
        try:
            return await asyncio.get_running_loop().run_in_executor(self._slow if slow else self._batches, work)
        finally:
            self._slow_jobs -= slow
            if self.health().status == "failed":
                self.stop()  # only a new process can use the GPU again, and Docker restarts none for ill health
