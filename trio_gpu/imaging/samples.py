"""What was measured: the triples or the pairs of a scan, with the accidentals that its delayed windows found."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..checks.detector import FEWEST_FOR_THRESHOLD
from ..fit.probability import chi2_limit
from ..physics.detector import threshold_for, thresholds_differ
from ..values.account import Account
from ..values.errors import InputError
from ..values.grid import Grid
from ..values.isotopes import Isotope
from ..values.pairs import ReducedScan, added, join_pairs
from ..values.scanner import Scanner
from ..values.selection import Selection
from .listmode import Gaussians, Term, measured, pair_gaussians
from .options import ImageOptions

NAMES = {2: "pairs", 3: "triples"}


@dataclass
class Acquired:
    """How the data came about. Reading fills it in, so it is whole only once all vertices have gone by."""

    scanner: Scanner
    threshold_kev: float | None = None
    selection: Selection | None = None
    min_probability: float | None = None
    windowed: bool = False  # the triples came from the sorter
    block_readout: bool = False  # they were fitted as a real detector's
    duration_s: float | None = None  # as a file states it
    reduced: ReducedScan = field(default_factory=ReducedScan)
    isotope: Isotope | None = None


@dataclass(frozen=True)
class Sample:
    photons: int
    events: Gaussians
    accidentals: Term | None  # None if no window could be delayed
    share: float  # of the events that a lone decay would give, what the sample holds

    def count(self, grid: Grid) -> int:
        return int(grid.holds(self.events.position_mm).sum())


def threshold_of(acquired: Acquired, options: ImageOptions, account: Account) -> float:
    """Return the least energy of a hit in keV: as the options give it, or else as the data do."""
    known, given = threshold_for(acquired.scanner, acquired.threshold_kev), options.threshold_kev
    is_seen = acquired.threshold_kev is not None or acquired.reduced.singles >= FEWEST_FOR_THRESHOLD
    if given is not None and is_seen and thresholds_differ(given, known):
        text = f"the threshold was given as {given:g} keV, but the data begin at about {known:g}"
        account.find("wrong-threshold", text, "leave it out")
    return known if given is None else threshold_for(acquired.scanner, given)


def bystander_survival(acquired: Acquired) -> float:
    """The share of triples of which no hit has an unrelated single beside it, if singles fall evenly on the ring."""
    reduced, scanner, selection = acquired.reduced, acquired.scanner, acquired.selection
    if not (reduced.singles and selection and reduced.exposure_s()):
        return 1.0
    limits, singles_per_ps = selection.limits(), reduced.singles / reduced.exposure_s() / 1e12
    near_mm2 = limits["apart_mm"] * min(math.pi * limits["apart_mm"], 2 * scanner.length_mm)
    ring_mm2 = 2 * math.pi * scanner.radius_mm * scanner.length_mm
    return math.exp(-3 * singles_per_ps * 2 * limits["near_ps"] * near_mm2 / ring_mm2)


def live_fractions(acquired: Acquired) -> np.ndarray | None:
    """Of each block: the share of the scan for which it was neither busy nor dead. None if all always recorded."""
    reduced = acquired.reduced
    busy = reduced.singles_by_block * acquired.scanner.dead_time_ns * 1e-9 / (reduced.exposure_s() or np.inf)
    lost = added(busy, reduced.missed_by_block / max(reduced.singles, 1))
    return np.maximum(1 - lost, 0) if lost.any() else None


def triple_sample(triples: Gaussians, acquired: Acquired) -> Sample:
    accidentals = None
    if acquired.reduced.accidentals is not None:
        rows = acquired.reduced.accidental_rows()
        rows = rows[rows[:, 3] <= chi2_limit(acquired.min_probability)]
        terms = rows[:, 5:].copy()
        unknown = np.flatnonzero(np.isnan(terms[:, 0]))  # format 2 stores no covariance, so a triple lends its own
        terms[unknown] = triples.terms_mm2.take(unknown, axis=0, mode="wrap") if len(triples) else 0
        accidentals = Term(Gaussians(rows[:, :3], terms, rows[:, 3]), rows[:, 4])
    return Sample(3, triples, accidentals, bystander_survival(acquired))


def pair_sample(acquired: Acquired, needed_by: str = "photons", threads: int = 1) -> Sample:
    reduced, pairs = acquired.reduced, join_pairs(acquired.reduced.pairs)
    if not len(pairs):
        raise InputError(
            f"this input gives no photopeak pairs{' to align the map by' * (needed_by == 'align_map')}. They need "
            "singles or hits, or a vertex table with the .pairs file that trio reconstruct --pairs writes beside it",
            needed_by,
        )
    prompt, delayed = (
        pair_gaussians(pairs[rows], acquired.scanner, threads) for rows in (~pairs.delayed, pairs.delayed)
    )
    accidentals = None if reduced.accidentals is None else measured(delayed)
    return Sample(2, prompt, accidentals, reduced.pair_share)
