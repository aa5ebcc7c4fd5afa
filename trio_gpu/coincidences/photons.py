"""From a source's rows to photons: joined from steps, blurred, and within the energy window."""

import math
from dataclasses import dataclass

import numpy as np

from ..physics.detector import default_window_ps, threshold_for
from ..values.account import Account
from ..values.hits import HitKind, Hits, Stage, join_hits, label, with_columns
from ..values.scanner import Scanner
from ..values.vertices import NO_TIME
from . import blocks, ordering, steps
from .groups import cluster_starts, numbered, starts_of
from .prompts import with_prompts_by_id
from .response import highest_annihilation_kev, smeared, within_energies

_DECAY_WINDOWS = 4  # hits this many windows apart are not of one decay, even in a far larger scanner
_LONGEST_DELAY_PS = 1e7  # seventy lifetimes of o-Ps: not even a prompt photon comes so early


@dataclass(frozen=True)
class Grouping:
    """How the hits of one id space are read. `smear_seed` is there if they are to be smeared.

    Steps are joined by photon, or `by_block` as the scanner would read them out.
    """

    scanner: Scanner
    kind: HitKind
    account: Account
    window_ps: float | None = None
    energy_window_kev: tuple[float, float] | None = None
    smear_seed: int | None = None
    by_block: bool = False
    least_prompt_kev: float | None = None  # of an isotope with prompt photons

    @property
    def window(self) -> float:
        return self.window_ps or default_window_ps(self.scanner)

    @property
    def smears(self) -> bool:
        return self.smear_seed is not None

    @property
    def are_as_recorded(self) -> bool:
        """Whether the hits are a detector's own singles, which have not been smeared or cut by energy here."""
        return self.kind.stage == Stage.SINGLES and not (self.kind.unblurred or self.smears or self.energy_window_kev)

    def owners(self, hits: Hits, decay: np.ndarray) -> np.ndarray:
        """Each step's photon."""
        by_track = self.kind.stage == Stage.TRACKED_STEPS
        return steps.owners_by_track(hits, decay) if by_track else steps.owners_by_place(hits, decay, self.scanner)

    def from_steps(self, hits: Hits, decay: np.ndarray) -> Hits:
        photon = self.owners(hits, decay)
        if self.by_block:
            return blocks.read_out(hits, decay, photon, self.scanner, self.account)
        return steps.annihilation_photons(steps.joined(hits, photon), self.account)

    def blurred(self, hits: Hits) -> Hits:
        return hits if self.smear_seed is None else smeared(hits, self.scanner, self.smear_seed, self.account)

    def accepted(self, hits: Hits, with_prompts: bool = False) -> Hits:
        if self.energy_window_kev:
            return within_energies(hits, *self.energy_window_kev, "", self.account)
        low = threshold_for(self.scanner) if self.smears else -math.inf
        high = highest_annihilation_kev(self.scanner) if self.kind.raw and not with_prompts else math.inf
        if math.isinf(low) and math.isinf(high):
            return hits
        return within_energies(hits, low, high, ", as prompt photons are", self.account)


def _id_starts(hits: Hits) -> np.ndarray:
    return starts_of(*(label(hits, name) for name in (*ordering.BY_ID, "entry")))


def _decays(hits: Hits, grouping: Grouping) -> Hits:
    """Hits in id order, with the label `decay`. An id whose hits lie far apart in time is several decays."""
    starts = _id_starts(hits)
    decay = numbered(starts, len(hits))
    latest = np.maximum.reduceat(hits.time_ps, starts)
    time = np.where(hits.time_ps == NO_TIME, latest[decay], hits.time_ps)
    gap = _DECAY_WINDOWS * max(grouping.window, default_window_ps(grouping.scanner))
    if ((latest - np.minimum.reduceat(time, starts)).view(np.uint64) <= gap).all():
        return with_columns(hits, decay=decay)
    order = np.lexsort((time, decay))
    same_id, lag = np.diff(decay[order]) == 0, np.diff(time[order]).view(np.uint64)
    lag = lag - 2.0 * label(hits, "step_ps")[order[1:]]
    if (same_id & (lag > _LONGEST_DELAY_PS)).any():
        grouping.account.note(
            "event ids repeat at times far apart, as in merged jobs; each time was taken as a decay of its own"
        )
    decay[order] = np.concatenate([[0], np.cumsum(~same_id | (lag > gap))])
    return with_columns(hits, decay=decay)[np.argsort(decay, kind="stable")]


def _labelled_prompts(hits: Hits, grouping: Grouping) -> Hits:
    """The photons of those steps that the simulation calls prompt."""
    if not label(hits, "prompt").any():
        return hits[:0]
    photons = steps.joined(hits, grouping.owners(hits, hits.labels["decay"]))
    return grouping.blurred(photons[(photons.labels["prompt"] != 0) & (photons.energy_kev > 0)])


def _with_prompts(hits: Hits, grouping: Grouping, least_kev: float) -> Hits:
    """The annihilations' photons, each with the prompt hit of its event id."""
    hits, labelled = with_columns(hits, nucleus=numbered(_id_starts(hits), len(hits))), []
    hits = _decays(hits, grouping)
    if grouping.kind.stage != Stage.SINGLES:
        labelled, hits = [_labelled_prompts(hits, grouping)], grouping.from_steps(hits, hits.labels["decay"])
    hits = grouping.blurred(hits)
    prompts = join_hits([hits[hits.energy_kev > least_kev], *labelled])
    photons = within_energies(hits, -math.inf, least_kev, ", as prompt photons are", grouping.account)
    return with_prompts_by_id(grouping.accepted(photons), prompts, _LONGEST_DELAY_PS)


def photons_by_id(hits: Hits, grouping: Grouping) -> Hits:
    """Of whole decays in the order of their ids. The label `decay` numbers them."""
    if grouping.least_prompt_kev:
        return _with_prompts(hits, grouping, grouping.least_prompt_kev)
    hits = _decays(hits, grouping)
    if grouping.kind.stage != Stage.SINGLES:
        hits = grouping.from_steps(hits, hits.labels["decay"])
    return grouping.accepted(grouping.blurred(hits))


def photons_by_time(hits: Hits, grouping: Grouping) -> Hits:
    """Of steps with no ids, in whole clusters. They are not yet blurred, nor cut by energy."""
    return grouping.from_steps(hits, numbered(cluster_starts(hits, steps.JOINING_PS), len(hits)))


def with_times(hits: Hits, account: Account) -> Hits:
    if not len(hits) or hits.time_ps[hits.stalls + 1].min(initial=hits.time_ps[0]) != NO_TIME:
        return hits
    account.leave_out("no usable time", (hits.time_ps == NO_TIME).sum())
    return hits[hits.time_ps != NO_TIME]
