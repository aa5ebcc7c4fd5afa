"""`trio doctor --full`: compare each backend with NumPy, time it, and write the report."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path

from .. import backends
from ..backends import Backend
from ..backends.agreement import Agreement, agreements
from ..backends.native import Native, instruction_sets
from ..formats.writers.atomic import check_output, whole_file
from ..values.progress import checkpoint
from . import machine, scan, speeds
from .kernels import full_trials

REPORT_NAME = "trio-doctor.txt"


@dataclass
class Report:
    """`show` gets each line as it comes. The `details` go only into the file."""

    show: Callable[[str], None]
    lines: list[str] = field(default_factory=list)
    details: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    def say(self, line: str) -> None:
        self.lines.append(line)
        self.show(line)

    def judge(self, holds: bool, what: str, figures: str) -> None:
        self.say(f"  {'ok' if holds else 'FAILED':8}{what}: {figures}")
        if not holds:
            self.failures.append(what)

    @contextmanager
    def step(self, what: str) -> Iterator[None]:
        """An error fails this step, and the others still run. A card may be at hand only once."""
        checkpoint()
        try:
            yield
        except Exception as error:
            self.judge(False, what, f"{type(error).__name__}: {error}")


def _present(asked: str | None, report: Report) -> list[Backend]:
    """Return the backends to check. One that was asked for must be there, and a card that is there must be sound."""
    found = []
    for name in [asked] if asked else backends.PREFERENCE:
        backend = backends.probe(name)
        if not isinstance(backend, str):
            found.append(backend)
        elif asked or (name == "cuda" and backends.rejected_card()):
            report.judge(False, f"the {name} backend", backend)
    return found


def _labelled_builds(asked: str | None, present: list[Backend]) -> dict[str, Backend]:
    """Return all whose kernels are compared with NumPy's: the card, even if it failed its self-test, and each build."""
    builds: dict[str, Backend] = {}
    if asked in (None, "cuda") and (rejected := backends.rejected_card()) and rejected.backend:
        builds["cuda"] = rejected.backend
    for backend in present:
        if backend.name == "cuda":
            builds["cuda"] = backend
        elif backend.name == "native":
            builds |= {f"native {build}": Native(build) for build in reversed(instruction_sets())}
    return builds


def _compare_kernels(builds: dict[str, Backend], report: Report) -> None:
    report.say("\nEach kernel beside NumPy's")
    reference = backends.resolve("numpy")
    found: dict[str, list[Agreement]] = {label: [] for label in builds}
    for trial in full_trials():
        with report.step(f"numpy, {trial.kernel}"):
            wanted = trial.run(reference)
            for label, backend in builds.items():
                if trial.kernel != "calibrate" or backend.name == "native":
                    with report.step(f"{label}, {trial.kernel}"):
                        found[label] += agreements(trial, trial.run(backend), wanted)
    for label, of_build in found.items():
        report.details += [f"{label}: {agreement}" for agreement in of_build]
        agreeing = []
        for kernel, group in groupby(sorted(of_build, key=lambda each: each.kernel), lambda each: each.kernel):
            if wrong := [agreement for agreement in group if not agreement.holds]:
                report.judge(False, f"{label}, {kernel}", str(wrong[0]).removeprefix(f"{kernel}, "))
            else:
                agreeing.append(kernel)
        if agreeing:
            report.judge(True, label, ", ".join(agreeing))
    if not builds:
        report.say("  each ran, but there is no other backend to compare with")


def _compare_scans(present: list[Backend], report: Report) -> None:
    small = scan.small_scan(backends.on_cpu().name)
    report.say(f"\nA scan of {len(small.singles):,} singles, whose three-photon fraction is {scan.TRUE_FRACTION:.0%}")
    reference = None
    for name in ["numpy", *(backend.name for backend in present if backend.name != "numpy")]:
        with report.step(f"{name}, the scan"):
            fitted = scan.fitted(small, name)
            whole = fitted.ratio.regions[0]
            figures = f"{whole.fraction:.3%} ± {whole.sigma:.3%}, in {fitted.seconds:.1f} s"
            report.judge(fitted.sigmas_off < scan.MOST_SIGMAS_OFF, f"{name}, the fraction", figures)
            if name == "numpy":
                reference = fitted
                continue
            if reference:
                apart = scan.sigmas_apart(reference.ratio, fitted.ratio)
                report.judge(apart < scan.MOST_SIGMAS_APART, f"{name}, the map beside NumPy's", f"{apart:.4f} σ rms")
            apart = scan.sigmas_apart(fitted.ratio, scan.fitted(small, name, threads=1).ratio)
            repeats = apart == 0 or (name == "cuda" and apart < scan.MOST_SIGMAS_APART)
            figures = "the same" if apart == 0 else f"{apart:.2g} σ rms"
            report.judge(repeats, f"{name}, the map again on one thread", figures)


def _time(present: list[Backend], report: Report) -> None:
    report.say(f"\n{'Speed, in millions a second':40}{'small input':>12}{'rate':>10}{'large input':>14}{'rate':>10}")
    works = speeds.works(backends.on_cpu().name)
    for backend in present:
        for work in (each for each in works if backend.name == "cuda" or not each.only_on_card):
            with report.step(f"{backend.name}, timing {work.name}"):
                speed = speeds.speed_of(work, backend)
                small = f"{work.small:12,}{speed.small_rate / 1e6:10.4g}"
                large = f"{speed.large:14,}{speed.large_rate / 1e6:10.4g}"
                report.say(f"  {backend.name:8}{work.name:30}{small}{large}")


def check_fully(asked: str | None, folder: Path, show: Callable[[str], None]) -> bool:
    """Check the backend that is `asked` for, or else all that are present. Return whether all is well.

    The report goes into the folder, which is made if need be.
    """
    folder.mkdir(parents=True, exist_ok=True)
    check_output(folder / REPORT_NAME)
    report, start = Report(show), time.perf_counter()
    for line in machine.described():
        report.say(line)
    present = _present(asked, report)
    builds = _labelled_builds(asked, present)
    if present or builds:
        _compare_kernels(builds, report)
    if present:
        with report.step("the scan"):
            _compare_scans(present, report)
        with report.step("the timing"):
            _time(present, report)

    failures = "; ".join(dict.fromkeys(report.failures))
    seconds = time.perf_counter() - start
    report.say(f"\nFAILED in {seconds:.0f} s: {failures}" if failures else f"\npassed in {seconds:.0f} s")
    with whole_file(folder / REPORT_NAME) as file:
        file.write("\n".join([*report.lines, "", *report.details, ""]).encode())
    return not failures
