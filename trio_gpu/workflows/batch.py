"""`reconstruct`: one batch in memory, from arrays, `Events` or a table."""

import dataclasses
import os
import warnings
from collections.abc import Iterable
from typing import Any

from ..backends.settings import DEFAULT_ITERATIONS
from ..fit.prompts import for_isotope
from ..fit.solver import Fit
from ..fit.verdict import despite_coarse_times, verdict
from ..values.checks import event_arrays, is_table
from ..values.codes import OF_THE_FIT, Results
from ..values.errors import InputError, InputWarning
from ..values.events import Events
from ..values.findings import Accept, Finding, accepted_codes, passed, warnings_in
from ..values.isotopes import as_isotope
from ..values.scanner import Scanner
from ..values.scanner_values import DEFAULT_SCANNER, ScannerLike, as_scanner
from ..values.selection import SelectLike, as_selection
from ..values.vertices import Vertices

ABSENT: Any = type("Absent", (), {"__repr__": lambda _: "..."})()


def warn_of(messages: Iterable[str], depth: int = 3) -> None:
    """At the line that called the public function."""
    for message in messages:
        warnings.warn(message, InputWarning, stacklevel=depth)


def given_events(first: Any, times_ps: Any, energies_kev: Any, scanner: ScannerLike | None) -> Events:
    """The first arguments of a call, as events whose scanner is the one given, if any."""
    if isinstance(first, Events) or is_table(first):
        if scanner is None and isinstance(times_ps, str | os.PathLike | Scanner):
            scanner, times_ps = times_ps, ABSENT
        if times_ps is not ABSENT or energies_kev is not ABSENT:
            raise InputError("Events and tables hold their own times and energies; give the options by name")
        if is_table(first):
            from .event_files import read_events  # Arrow is slow to import, and arrays do not need it

            return read_events(first, scanner)
        positions, times, energies = event_arrays(*first.arrays)
        events = dataclasses.replace(first, positions_mm=positions, times_ps=times, energies_kev=energies)
    elif isinstance(first, str | os.PathLike):
        raise InputError("this takes events in memory; for a file, use read_events or reconstruct_files")
    elif times_ps is ABSENT or energies_kev is ABSENT:
        raise InputError("give Events, a table, or all of positions_mm, times_ps and energies_kev", "times_ps")
    else:
        events = Events(*event_arrays(first, times_ps, energies_kev))
    return events if scanner is None else dataclasses.replace(events, scanner=as_scanner(scanner))


def with_findings(found: Vertices, events: Events, new: Iterable[Finding], accept: Accept) -> Vertices:
    """Return the vertices with the events' findings and the new ones. Raise `RefusedError` if one spoils them."""
    codes = accepted_codes(accept)
    findings = [*(finding for finding in events.findings if finding.code not in OF_THE_FIT), *new]
    return dataclasses.replace(found, findings=tuple(passed(each, Results.VERTICES, codes) for each in findings))


def reconstruct(
    positions_mm: Any,
    times_ps: Any = ABSENT,
    energies_kev: Any = ABSENT,
    scanner: ScannerLike | None = None,
    method: str = "trio",
    backend: str = "auto",
    threads: int | None = None,
    *,
    iterations: int = DEFAULT_ITERATIONS,
    min_probability: float | None = None,
    select: SelectLike | None = None,
    isotope: str | None = None,
    accept: Accept = (),
) -> Vertices:
    """Find the vertex of each three-photon event. Data that would give wrong ones raise `RefusedError`.

    Args:
        positions_mm: (N, 3, 3), as event, hit, xyz. Or `Events`, or a pandas, Polars or Arrow table.
        times_ps: (N, 3), on any clock. Integers stay exact.
        energies_kev: (N, 3). For "treco" it may be None.
        scanner: a preset's name, a scanner file's path or a `Scanner`. By default the events' own, or else "quadra".
        method: "trio", or the closed forms "treco" (times only) and "ereco" (energies only).
        backend: "auto", "cuda", "native" or "numpy".
        threads: CPU threads. None gives `native` every core, and `numpy` one.
        iterations: Nelder-Mead iterations after the Gauss-Newton start.
        min_probability: mark triples whose fit is less probable than this as `Status.SPURIOUS`.
        select: "standard", "none" or a `Selection`. By default "standard" only for a detector's raw view.
        isotope: such as "Na-22". Its prompt photons make the selection stricter, and give lifetimes.
        accept: the codes of findings that are not to refuse the result. docs/findings.md lists them.
    """
    if is_table(positions_mm):
        from .pipeline import table_vertices  # a table of singles goes through the sorter

        if scanner is None and times_ps is not ABSENT:
            scanner = times_ps
        options: dict[str, Any] = {"method": method, "backend": backend, "threads": threads, "iterations": iterations}
        options["min_probability"] = min_probability
        found = table_vertices(positions_mm, scanner, select, options, {"isotope": isotope, "accept": accept})
        warn_of(found.warnings)
        return found
    events = given_events(positions_mm, times_ps, energies_kev, scanner)
    selection = as_selection(("standard" if events.raw else "none") if select is None else select)
    if energies_kev is None:
        if method != "treco" or min_probability:
            raise InputError('with no energies only method="treco" works, and no min_probability', "energies_kev")
        min_probability = 0
    scanner, nuclide = events.scanner or DEFAULT_SCANNER, as_isotope(isotope)
    selection = selection and for_isotope(selection, nuclide, scanner)
    fit = Fit(scanner, method, backend, threads, iterations, min_probability, selection, block_readout=events.raw)
    found = dataclasses.replace(fit.solve(events), isotope=nuclide.name if nuclide else None)
    judgement = verdict(events, found.chi2, fit)
    if judgement and "times_too_coarse" in found.counts():
        judgement = despite_coarse_times(judgement)
    found = with_findings(found, events, [judgement] if judgement else [], accept)
    warn_of(warnings_in([*(finding for finding in found.findings if finding == judgement), *fit.idle_options()]))
    return found
