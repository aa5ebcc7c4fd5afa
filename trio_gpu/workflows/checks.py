"""A scan's checks by themselves."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..calibration.need import Response
from ..checks.detector import crystals_of
from ..coincidences.sorter import Sorted
from ..formats.writers.atomic import check_output, whole_file
from ..plots import scan as plots
from ..values.account import Account
from ..values.errors import InputError
from ..values.geometry.crystals import MOST_CRYSTALS
from ..values.pairs import added
from ..values.scanner import Scanner
from ..values.scanner_values import ScannerLike
from .batch import warn_of
from .check_report import Section, report_html
from .pipeline import Pipeline
from .scanner_output import description
from .vertex_files import pipeline_for

_MOST_SAMPLED = 1_000_000


@dataclass
class _Sample:
    """Every `stride`-th single's time and energy, and all singles by crystal."""

    scanner: Scanner
    stride: int = 1
    parts: list[np.ndarray] = field(default_factory=list)
    by_crystal: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    _seen: int = 0

    def see(self, found: Sorted) -> None:
        hits = found.piece.hits[found.piece.own]
        if self.scanner.geometry.count <= MOST_CRYSTALS:
            crystal = crystals_of(hits, self.scanner)
            counts = np.bincount(crystal[crystal >= 0], minlength=self.scanner.geometry.count)
            self.by_crystal = added(self.by_crystal, counts)
        chosen, self._seen = slice(-self._seen % self.stride, None, self.stride), self._seen + len(hits)
        self.parts.append(np.array([hits.time_ps[chosen] / 1e12, hits.energy_kev[chosen]]))
        if self._seen > _MOST_SAMPLED * self.stride:
            self.parts, self.stride = [np.hstack(self.parts)[:, ::2]], 2 * self.stride


def _sections(pipeline: Pipeline, sample: _Sample) -> Iterator[Section]:
    scanner, account = sample.scanner, pipeline.reader.account
    response = pipeline.judges[0].response if pipeline.judges else Response()
    if sample.parts:
        time_s, energy_kev = np.hstack(sample.parts)
        text = "It should be smooth. Gaps are pauses or lost buffers, and do not count as exposure."
        yield Section("Rate against time", text, plots.rate_figure(time_s, sample.stride))
        text = "The dotted lines are where 511 keV should lie, and Lu-176's 202 and 307 keV if the crystals have it."
        figures = [f"{name} {text}" for name, text in response.measured.items()]
        yield Section("Spectra", text, plots.spectra_figure(energy_kev, response.coincident_kev, scanner), figures)
    if len(sample.by_crystal):
        text = "The scanner is cut open and laid flat. Dead blocks are dark, and where it has no crystal it is grey."
        yield Section("Crystals", text, plots.crystals_figure(sample.by_crystal, scanner))
    text = "Some photons fly from one crystal to another, so their time is known. They should follow the dashed curve."
    yield Section("Timing", text, plots.timing_figure(response.flight_sigmas, account))
    text = "Any three singles in one window are a candidate. Most are no three-photon decay."
    yield Section("Cut flow", text, plots.cut_flow_figure(account), account.summary().split("\n"))
    yield Section("Scanner", "As it was understood.", None, description(scanner))


def check_files(
    inputs: Any,
    output: str | os.PathLike[str] | None = None,
    scanner: ScannerLike | None = None,
    *,
    backend: str = "auto",
    threads: int | None = None,
    progress: bool = False,
    **read_options: Any,
) -> Account:
    """Check a scan's clock, detector and calibration. What is wrong is in the account's `warnings`.

    `output` names an HTML report. `read_options` are those of `EventReader`. docs/checks.md lists the checks.
    """
    pipeline = pipeline_for(inputs, scanner, backend=backend, threads=threads, **read_options)
    reader, account, sample = pipeline.reader, pipeline.reader.account, _Sample(pipeline.reader.scanner)
    if reader.holds_vertices:
        raise InputError(f"{reader.paths[0]}: it holds vertices; give the singles that they were made from", "body")
    if output is not None:
        if not str(output).lower().endswith((".html", ".htm")):
            raise InputError(f"{output}: the report's name must end in .html")
        check_output(Path(output), reader.paths)
        pipeline.observe = sample.see
    if account.has("no-scanner"):
        text = "the input records no scanner, so it was checked as a Quadra's"
        account.find("stand-in-scanner", text, "give yours with --scanner")
    reader.ignores_ids, pipeline.needs_triples, pipeline.looks_closely = True, False, True
    for _ in pipeline.chunks(progress):
        pass
    if not account.rows_read:
        reader.require_triples()
    for text in filter(None, (judge.no_triples for judge in pipeline.judges)):
        account.find("no-triples", text)
    if not account.singles:
        account.note("this input has no singles in time order, so only its triples were checked")
    if output is not None:
        names = ", ".join(path.name for path in reader.paths[:3]) + " and more" * (len(reader.paths) > 3)
        page = report_html(f"Checks of {names}", account, _sections(pipeline, sample))
        with whole_file(Path(output)) as file:
            file.write(page)
    warn_of(account.warnings)
    return account
