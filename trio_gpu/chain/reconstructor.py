"""Chooses each run's chain, and knows how the scan's vertices came about."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ..coincidences.sorter import Sorted
from ..fit.prompts import for_isotope
from ..fit.solver import Fit
from ..formats.schema import metadata, selection_metadata
from ..values.errors import InputError
from ..values.events import concatenate
from ..values.pairs import ReducedScan
from ..values.selection import Selection, SelectLike, as_selection
from ..values.stored_findings import as_stored
from ..values.vertices import Vertices, join
from .conditions import Conditions, RunPlan
from .fitting import JUDGED_TRIPLES, FitChain, Solved
from .judging import SinglesJudge
from .photons import PhotonChain
from .sorting import SorterChain
from .triples import TripleChain

Chain = FitChain | SorterChain
_MOST_GATHERED = 256  # chunks


def _joined(chunks: list[Solved]) -> Solved:
    if len(chunks) == 1:
        return chunks[0]
    return concatenate(events for events, _ in chunks), join([found for _, found in chunks])


def _gathered(chunks: Iterable[Solved]) -> Iterator[Solved]:
    """Good triples are rare. A file should not get them a handful at a time, nor any before their verdict."""
    held, triples = list[Solved](), 0
    for events, found in chunks:
        held += [(events, found)] * bool(len(events))
        if (triples := triples + len(events)) >= JUDGED_TRIPLES:
            yield _joined(held)
            held, triples = [], 0
        elif len(held) > _MOST_GATHERED:
            held = [_joined(held)]
    if held:
        yield _joined(held)


@dataclass
class Reconstructor:
    """`fit` has no selection of its own: that is `select`, or else each run's default."""

    conditions: Conditions
    fit: Fit
    select: SelectLike | None = None
    reduced: ReducedScan = field(default_factory=ReducedScan)
    observe: Callable[[Sorted], None] | None = None  # sees what the sorter makes of each piece
    needs_pairs: bool = True  # if the reduced scan takes any; else it gets those that the input can give
    needs_triples: bool = True
    looks_closely: bool = False  # at more of the singles, as it does if it gathers pairs
    selection: Selection | None = field(default=None, init=False)  # the one that was used, with all its limits
    backends: list[str] = field(default_factory=list, init=False)
    block_readout: bool = field(default=False, init=False)  # of any run so far, as is the next
    joined_by_photon: bool = field(default=False, init=False)

    KEPT = ("conditions", "reduced", "backends")

    def __post_init__(self) -> None:
        conditions, fit = self.conditions, self.fit
        as_selection(self.select or "none")
        if conditions.no_energies and (fit.method != "treco" or fit.min_probability):
            raise InputError(
                f"{conditions.no_energies}. Map the energies with --column, as in --column e1_kev=Edep1. Without them "
                "only --method treco works, and no cut on the fit's probability",
                "method",
            )
        for note in fit.scanner.crystals.notes if fit.scanner.crystals else ():
            conditions.account.find("scanner-inferred", f"the scanner: {note}")
        conditions.account.enter(*fit.idle_options())

    def selection_for(self, raw: bool) -> Selection | None:
        default = "standard" if raw and not self.conditions.no_energies else "none"
        return as_selection(default if self.select is None else self.select)

    def _fit_for(self, raw: bool, joins_by_photon: bool) -> Fit:
        conditions, block_readout = self.conditions, self.fit.block_readout or (raw and not joins_by_photon)
        self.block_readout |= block_readout
        self.joined_by_photon |= joins_by_photon
        fit = dataclasses.replace(self.fit, block_readout=block_readout)
        if (selection := self.selection_for(raw)) is None:
            return fit
        selection = selection.with_limits(window_ps=conditions.options.window_ps)
        if window := conditions.options.energy_window_kev:
            selection = Selection(highest_kev=min(window[1], 1e8)).with_limits(**selection.limits())
        selection = for_isotope(selection, conditions.isotope, fit.scanner)
        probability = 0 if conditions.no_energies else self.fit.min_probability
        fit = dataclasses.replace(fit, selection=selection, min_probability=probability)
        self.selection = fit.selection
        return fit

    def chain_for(self, plan: RunPlan) -> Chain:
        conditions, reduced = self.conditions, self.reduced
        photons = PhotonChain(conditions, plan, self.fit.backend, self.fit.threads) if plan.kind else None
        fit = self._fit_for(photons.raw, photons.joins_by_photon) if photons else self._fit_for(plan.raw, False)
        if photons and plan.is_in_time and fit.selection:
            if conditions.no_energies:
                raise InputError(
                    f"{conditions.no_energies}, and the standard selection of singles needs them", "select"
                )
            looks_closely = self.looks_closely or reduced.most_pairs > 0
            judge = SinglesJudge(photons, conditions, reduced, self.needs_triples, looks_closely)
            fit_for_isotope = partial(self._fit_for, photons.raw, photons.joins_by_photon)
            return SorterChain(judge, fit_for_isotope, reduced, self.observe or (lambda _: None))
        if plan.is_in_time and reduced.most_pairs and self.needs_pairs:
            raise InputError("pairs come from the standard selection's sorter, so do not turn that off", "select")
        if photons:
            photons.watch.forget_head()
        return FitChain(TripleChain(conditions, plan, photons), plan, fit, reduced, conditions.account)

    def _named(self, chunks: Iterable[Solved]) -> Iterator[Solved]:
        for events, found in chunks:
            self.backends = sorted({*self.backends, *found.backend.split("+")})
            yield events, found

    def push(self, chain: Chain, sources: Sequence[Iterable[Any]], ends: bool) -> Iterator[Solved]:
        """Each chunk with its vertices, entered in the account."""
        for events, found in _gathered(self._named(chain.push(sources, ends))):
            self.conditions.account.count(events, found)
            yield events, dataclasses.replace(found, labels=events.labels | found.labels)

    def stamped(self, found: Vertices, chain: Chain) -> Vertices:
        isotope = self.conditions.isotope
        return chain.fit.stamped(found, isotope=isotope and isotope.name)

    def vertex_metadata(self, **more: Any) -> dict[str, Any]:
        """As it stands so far."""
        fit, conditions, selection = self.fit, self.conditions, self.selection
        about: dict[str, Any] = {"backend": "+".join(self.backends), "method": fit.method, "iterations": fit.iterations}
        about |= {"min_probability": selection.min_probability if selection else fit.min_probability}
        about |= selection_metadata(selection)
        known: dict[str, Any] = {"threshold_kev": conditions.threshold_kev, "duration_s": conditions.duration_s}
        known |= as_stored(conditions.account.findings)
        known |= {"block_readout": self.block_readout or None, "joined_by_photon": self.joined_by_photon or None}
        known |= {"isotope": conditions.isotope and conditions.isotope.name}
        known |= {"windowed": self.reduced.accidentals is not None or None}
        return metadata("vertices", fit.scanner, **about, **{k: v for k, v in (known | more).items() if v is not None})
