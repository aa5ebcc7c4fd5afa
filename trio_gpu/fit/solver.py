"""Events to vertices: the fit, the cut on its probability, and the selection's rules."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import backends
from ..backends.cpu import on_card, on_host
from ..backends.settings import DEFAULT_ITERATIONS, MAX_ITERATIONS, METHODS, kernel_settings
from ..physics.detector import coarsest_step_ps
from ..values.checks import on_device, one_of, whole_number
from ..values.events import Events
from ..values.findings import Finding
from ..values.scanner import Scanner
from ..values.selection import Selection
from ..values.vertices import NO_TIME, Status, Vertices, arrays_of
from .probability import chi2_limit
from .prompts import PROMPT_LEAD, has_prompt, prompt_labels
from .selection import completed, cut_fits, cut_straight, rule_statuses


def _hosted(vertices: Vertices) -> Vertices:
    position, time, covariance, chi2, status = on_host(arrays_of(vertices))
    return Vertices(position, time, covariance, chi2, status, vertices.backend)


@dataclass(frozen=True)
class Fit:
    """Checked options of a reconstruction. Calling it reconstructs a batch.

    `min_probability` takes the place of the selection's own. `remote` does the fitting elsewhere.
    `block_readout` says that the hits are a real detector's, and not the paper's ideal ones.
    """

    scanner: Scanner
    method: str = "trio"
    backend: str = "auto"
    threads: int | None = None
    iterations: int = DEFAULT_ITERATIONS
    min_probability: float | None = None
    selection: Selection | None = None
    remote: Callable[..., Vertices] | None = None
    block_readout: bool = False

    def __post_init__(self) -> None:
        one_of("method", self.method, METHODS)
        one_of("backend", self.backend, backends.NAMES)
        whole_number("iterations", self.iterations, 0, MAX_ITERATIONS)
        if self.threads is not None:
            whole_number("threads", self.threads, 1, 4096)
        chi2_limit(self.min_probability)
        if self.selection is not None:
            whole = completed(self.selection.with_limits(min_probability=self.min_probability), self.scanner)
            object.__setattr__(self, "selection", whole)
            object.__setattr__(self, "min_probability", whole.min_probability)

    def idle_options(self) -> list[Finding]:
        """Return a finding for each option that was set and has no effect."""
        if self.method != "trio" and self.iterations != DEFAULT_ITERATIONS and not self.min_probability:
            return [Finding("idle-option", f"iterations has no effect, as {self.method} is a closed form")]
        return []

    def plain(self, method: str, arrays: tuple[Any, Any, Any], hopeless_chi2: float = math.inf) -> Vertices:
        """With no cut and no rules. A fit whose chi2 is above `hopeless_chi2` may not have been finished."""
        if self.remote:
            return self.remote(arrays, self.scanner, method, self.iterations, self.block_readout)
        settings = kernel_settings(self.scanner, self.iterations, arrays[1].dtype, self.block_readout, hopeless_chi2)
        return backends.run(self.backend, lambda backend: backend.vertices(method, settings, arrays, self.threads))

    def _selected(self, found: Vertices, arrays: tuple[Any, Any, Any], with_prompt: Any) -> Vertices:
        limit = chi2_limit(self.min_probability)
        # Only at the posterior's maximum does chi2 follow its distribution, so TRIO judges.
        judge = self.plain("trio", arrays) if self.method != "trio" and math.isfinite(limit) else found
        found, judge = _hosted(found), _hosted(judge)
        positions, times, energies = on_host(arrays if self.selection else [np.empty(0)] * 3)
        cut_fits(found, judge, positions, limit, self.selection)
        if self.selection:  # a broken rule says more than any doubt about the fit, so it takes that one's place
            broken = rule_statuses(self.selection, positions, times, energies)
            fitted = (found.status == Status.OK) | (found.status >= Status.NO_SOLUTION)
            np.copyto(found.status, broken, where=fitted & (broken != Status.OK))
        if self.selection and self.selection.bend_deg:
            cut_straight(found, judge, positions, with_prompt, self.selection.bend_deg)
        return found

    def __call__(self, positions: Any, times: Any, energies: Any, with_prompt: Any = np.False_) -> Vertices:
        found = self.plain(self.method, (positions, times, energies))
        if self.selection or self.min_probability:
            found = self._selected(found, (positions, times, energies), with_prompt)
        if on_device(positions) and not on_device(found.status):
            found = on_card(found)
        return self.stamped(found)

    def stamped(self, found: Vertices, **more: Any) -> Vertices:
        """With the options that gave them."""
        names = ("scanner", "method", "selection", "min_probability", "block_readout")
        return dataclasses.replace(found, **{name: getattr(self, name) for name in names}, **more)

    def solve(self, events: Events) -> Vertices:
        """The same, with the events' labels, and without the vertices whose times were stored too coarsely."""
        found = self(*events.arrays, has_prompt(events))
        if events.time_step_ps is not None:
            withdraw_coarse(found, events.time_step_ps, self.scanner)
        labels = events.labels
        if PROMPT_LEAD in labels or (self.selection and self.selection.bend_deg):
            positions, times, energies = on_host(events.arrays)
            on_cpu = Events(positions, times, energies, labels)
            labels = labels | prompt_labels(on_cpu, _hosted(found), self.selection)
        return dataclasses.replace(found, labels=labels, threshold_kev=events.threshold_kev)


def withdraw_coarse(found: Vertices, time_step_ps: np.ndarray, scanner: Scanner) -> None:
    coarse = time_step_ps > coarsest_step_ps(scanner)
    coarse &= (found.status == Status.OK) | (found.status > Status.TIMES_TOO_COARSE)
    found.status[coarse] = Status.TIMES_TOO_COARSE
    found.position_mm[coarse] = found.covariance_mm2[coarse] = found.chi2[coarse] = np.nan
    found.time_ps[coarse] = NO_TIME if found.time_ps.dtype.kind == "i" else np.nan
