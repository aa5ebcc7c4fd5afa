"""The first steps: from a run's rows to calibrated photons, in the order of their times or of their ids."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from ..checks.watch import Watch
from ..coincidences import steps
from ..coincidences.calibration import Calibration
from ..coincidences.groups import WholeClusters
from ..coincidences.laps import Unwrapper, Unwrapping
from ..coincidences.ordering import BY_ID, BY_TIME, DiskSort, HoldBack
from ..coincidences.photons import Grouping, photons_by_id, photons_by_time, with_times
from ..fit.prompts import least_prompt_kev
from ..formats.options import ReadOptions
from ..physics.detector import default_window_ps
from ..values.hits import HitKind, Hits, Stage
from ..values.isotopes import Isotope
from .conditions import Conditions, RunPlan

_HELD_AFTER_BLUR = 4096  # photons
_MOST_LOST = 0.01  # of the hits, which costs up to 3% of the triples


def may_wrap(kind: HitKind, options: ReadOptions) -> bool:
    """A simulation's threads each write their own stretch of one clock, which only looks like laps."""
    return not (kind.has_ids or kind.is_simulated or kind.stage != Stage.SINGLES or options.ids == "shared")


def _grouping(conditions: Conditions, plan: RunPlan, kind: HitKind) -> Grouping:
    options, account, scanner, where = conditions.options, conditions.account, conditions.scanner, plan.sources[0].where
    by_block = kind.stage != Stage.SINGLES and (conditions.as_measured or (options.smear and plan.raw))
    if by_block:
        account.note(f"{where}: its Geant4 steps were summed by block and smeared, as the scanner would")
    elif kind.unblurred and not options.smear:
        account.note("GATE's Hits are unblurred; --smear applies the scanner's resolutions")
    if kind.stage == Stage.LOOSE_STEPS and not by_block:
        account.note(
            f"{where}: its rows are Geant4 steps with no {kind.missing_ids}, so those within "
            f"{steps.joining_mm(scanner):.0f} mm and {steps.JOINING_PS} ps were joined into one photon"
        )
    seed = options.seed if options.smear or by_block else None
    isotope = conditions.isotope
    prompt_kev = least_prompt_kev(isotope, scanner) if isotope and isotope.prompt_kev else None
    return Grouping(scanner, kind, account, options.window_ps, options.energy_window_kev, seed, by_block, prompt_kev)


class PhotonChain:
    """Photons with ids come in whole decays, cut by energy. The others pass the `watch`, and are not yet cut."""

    KEPT = ("_clocks", "_calibrations", "_order", "_clusters", "_order_after_blur", "watch")

    def __init__(self, conditions: Conditions, plan: RunPlan, backend: str = "auto", threads: int | None = 1) -> None:
        assert plan.kind is not None
        kind, scanner, options = plan.kind, conditions.scanner, conditions.options
        self._plan, self._kind, self._account = plan, kind, conditions.account
        self.grouping = _grouping(conditions, plan, kind)
        self.raw = plan.raw or self.grouping.by_block
        wraps, window_ps = may_wrap(kind, options), default_window_ps(scanner)
        self._clocks = [
            Unwrapping(window_ps, Unwrapper(each.laps), wraps and not each.was_surveyed, plan.is_a_trial)
            for each in plan.sources
        ]
        self._calibrations = [
            Calibration(scanner, kind, self._account, each.where, options.smear, backend, threads)
            for each in plan.sources
        ]
        names = BY_ID if kind.has_ids else BY_TIME
        self._order = DiskSort(names) if plan.held_rows is None else HoldBack(names, plan.held_rows, plan.is_a_trial)
        self._clusters, self._order_after_blur = WholeClusters(steps.JOINING_PS), HoldBack(BY_TIME, _HELD_AFTER_BLUR)
        self.watch = Watch(scanner, plan.where, self._account)

    @property
    def joins_by_photon(self) -> bool:
        """Whether its hits are a simulation's whole photons, which no scanner would report."""
        return self._kind.stage != Stage.SINGLES and not self.grouping.by_block

    def _calibrated(self, sources: Sequence[Iterable[Hits]], ends: bool) -> Iterator[Hits]:
        for blocks, clock, calibration in zip(sources, self._clocks, self._calibrations, strict=True):
            if not self._kind.has_ids:
                blocks = clock.push((with_times(hits, self._account) for hits in blocks), ends)
            yield from calibration.push(blocks, ends)

    def _in_time(self, blocks: Iterator[Hits], ends: bool) -> Iterator[Hits]:
        grouping = self.grouping
        if self._kind.stage == Stage.SINGLES:
            return self._order.push(map(grouping.blurred, blocks), ends)
        photons = (
            photons_by_time(hits, grouping) for hits in self._clusters.push(self._order.push(blocks, ends), ends)
        )
        return self._order_after_blur.push(map(grouping.blurred, photons), ends) if grouping.smears else photons

    def push(self, sources: Sequence[Iterable[Hits]], ends: bool) -> Iterator[Hits]:
        """`sources` has the blocks of each of the plan's sources."""
        blocks = self._calibrated(sources, ends)
        if not self._kind.has_ids:
            return self.watch.push(self._in_time(blocks, ends), ends)
        decays = blocks if self._kind.by_entry else self._order.push(blocks, ends)
        return map(self._by_id, filter(len, decays))

    def _by_id(self, hits: Hits) -> Hits:
        if self._account.has("rounded-ids"):
            text = f"{self._plan.where}: its hits are grouped by ids that have been rounded, so decays may be merged"
            self._account.find("ambiguous-ids", text, "export the ids again as integers or text")
        return photons_by_id(hits, self.grouping)

    def take_isotope(self, isotope: Isotope) -> None:
        """Let the prompt photons of an isotope that the singles have shown pass the energy window."""
        self.grouping = replace(self.grouping, least_prompt_kev=least_prompt_kev(isotope, self.grouping.scanner))

    def report(self) -> None:
        """Once the run has ended."""
        account, unwrappers = self._account, [clock.unwrapper for clock in self._clocks]
        for source, unwrapper, calibration in zip(self._plan.sources, unwrappers, self._calibrations, strict=True):
            unwrapper.report(source.where, account)
            calibration.report()
        if len(unwrappers) > 1 and any(each.laps and not each.laps[2] for each in unwrappers):
            account.find(
                "clocks-restart",
                f"{self._plan.sources[0].where}: the clocks of its run's files restart, so their singles may not line "
                "up",
                "give them one clock that only rises",
            )
        if late := self._order.late + self._order_after_blur.late:
            account.leave_out("too far out of order", late)
            account.find(
                "rows-lost" if late > _MOST_LOST * account.rows_read else "rows-left-out",
                f"{self._plan.where}: {late:,} hits came too far out of the order of their "
                f"{'event ids' if self._kind.has_ids else 'times'}, and were left out",
                "Send them in order, or give trio send the finished file, which it sorts",
            )
        self.watch.report_repeats()
