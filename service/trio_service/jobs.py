"""The corrected images and ratios of acquisitions. They run one at a time, each in a process of low priority.

So they take little CPU from the intake, and cancelling one frees all that it held.
"""

import json
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .models import JobStatus
from .refusals import Refusal
from .settings import Settings

KINDS = ("image", "ratio")


def result_path(folder: Path, kind: str) -> Path:
    return folder / f"{kind}.zip"


@dataclass
class Job:
    query: dict[str, Any]
    status: JobStatus = field(default_factory=lambda: JobStatus(state="queued"))
    refusal: Refusal | None = None  # once it has failed
    process: subprocess.Popen[bytes] | None = None
    began: float = field(default_factory=time.monotonic)

    @property
    def is_active(self) -> bool:
        return self.status.state in ("queued", "running")


class Jobs:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._lock = settings, threading.Lock()
        self._jobs: dict[tuple[Path, str], Job] = {}
        self._worker = ThreadPoolExecutor(1, "trio-job")

    def status(self, folder: Path, kind: str) -> JobStatus | None:
        if (job := self._jobs.get((folder, kind))) and job.status.state != "done":
            return job.status.model_copy(update={"seconds": time.monotonic() - job.began} if job.is_active else {})
        return JobStatus(state="done") if result_path(folder, kind).is_file() else None

    def refusal(self, folder: Path, kind: str) -> Refusal | None:
        return job.refusal if (job := self._jobs.get((folder, kind))) else None

    def start(self, folder: Path, kind: str, query: dict[str, Any]) -> None:
        """The same again, while it is under way, changes nothing."""
        with self._lock:
            if (job := self._jobs.get((folder, kind))) and job.is_active:
                if job.query != query:
                    raise Refusal(409, f"another {kind} of this acquisition is under way; cancel it, or wait")
                return
            result_path(folder, kind).unlink(missing_ok=True)  # or it would answer for this job after a restart
            self._jobs[folder, kind] = job = Job(query)
        self._worker.submit(self._run, folder, kind, job)

    def _follow(self, folder: Path, kind: str, job: Job) -> dict[str, Any]:
        """Gives the process's last word. It ends by itself if its standard input closes, as when the service dies."""
        with self._lock:
            if not job.is_active:
                return {}
            command, pipe = [sys.executable, "-P", "-m", "trio_service.job"], subprocess.PIPE
            job.process = process = subprocess.Popen(command, stdin=pipe, stdout=pipe, bufsize=0)
            job.status = JobStatus(state="running", step="starting")
        assert process.stdin and process.stdout
        settings, line = self._settings.model_dump(mode="json", exclude={"token"}), {}
        with process, suppress(BrokenPipeError):
            order = {"folder": str(folder), "kind": kind, "query": job.query, "settings": settings}
            process.stdin.write(json.dumps(order).encode() + b"\n")
            for line in map(json.loads, process.stdout):
                with self._lock:
                    job.status = JobStatus(state="running", **line) if job.is_active and "step" in line else job.status
        return line

    def _run(self, folder: Path, kind: str, job: Job) -> None:
        last: dict[str, Any] = {}
        with suppress(OSError, ValueError):
            last = self._follow(folder, kind, job)
        with self._lock:
            if job.is_active and last.get("done"):
                job.status = JobStatus(state="done")
            elif job.is_active:
                died = (500, f"the {kind}'s process ended early, perhaps for lack of memory; see the log", None)
                job.refusal = Refusal(*last.get("refusal", died))
                job.status = JobStatus(state="failed", error=str(job.refusal))

    def cancel(self, folder: Path, kind: str) -> bool:
        """Whether one was under way. It is forgotten in any case."""
        with self._lock:
            job = self._jobs.pop((folder, kind), None)
            if was_active := bool(job and job.is_active):
                assert job
                job.status = JobStatus(state="failed")
        if job and job.process:
            job.process.kill()
            job.process.wait()
        return was_active

    def cancel_all(self) -> None:
        for folder, kind in list(self._jobs):
            self.cancel(folder, kind)
