"""What holds for all runs of a scan, and what is known of one run before it is read."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ..coincidences.laps import Laps
from ..formats.options import ReadOptions
from ..physics.detector import DEFAULT_THRESHOLD_KEV, thresholds_differ
from ..values.account import Account
from ..values.codes import OF_THE_FIT, OF_THE_SCANNER
from ..values.errors import InputError
from ..values.hits import HitKind
from ..values.isotopes import Isotope, as_isotope
from ..values.scanner import ELECTRON_KEV, Scanner
from ..values.scanner_values import assumptions
from ..values.stored_findings import findings_in


class Conditions:
    """`metadata` is what the scan's first input records. `no_energies` is the message that it has none."""

    KEPT: tuple[str, ...] = ("account", "_found_threshold_kev", "_threshold_is_seen", "found_isotope")

    def __init__(
        self, scanner: Scanner, options: ReadOptions, metadata: dict[str, Any], no_energies: str, account: Account
    ) -> None:
        self.scanner, self.options, self.metadata, self.no_energies = scanner, options, metadata, no_energies
        self.account = account
        self._stated_isotope = as_isotope(options.isotope or metadata.get("isotope"))
        self.found_isotope: str | None = None  # by the line of its prompt photons, where none is stated
        self.duration_s: float | None = metadata.get("duration_s")  # as stated
        self.as_measured = False  # a caller who needs what the scanner would report of Geant4's steps sets this
        self._found_threshold_kev: float | None = None
        self._threshold_is_seen = False
        account.enter(*assumptions(scanner))

    @property
    def isotope(self) -> Isotope | None:
        return self._stated_isotope or as_isotope(self.found_isotope)

    @property
    def _stated_threshold_kev(self) -> float | None:
        stated = [kev for kev in (self.metadata.get("threshold_kev"), self.scanner.threshold_kev) if kev is not None]
        recorded, window = max(stated, default=None), self.options.energy_window_kev
        return max(window[0], recorded or 0) if window else recorded

    @property
    def threshold_kev(self) -> float | None:
        """The least energy that a hit can have, if that is stated or the singles have shown it."""
        return self._found_threshold_kev or self._stated_threshold_kev

    def take_threshold(self, found_kev: float | None, where: str, as_recorded: bool) -> None:
        """Where a run's spectrum begins."""
        if found_kev is None or found_kev > ELECTRON_KEV:
            return
        text, known_kev = f"{where}: the singles begin at {found_kev:.0f} keV", self.threshold_kev
        if not thresholds_differ(found_kev, known_kev or DEFAULT_THRESHOLD_KEV):
            self._threshold_is_seen = True
        elif self._threshold_is_seen:
            text = f"{text}, but those of an earlier input at {known_kev or 30:g}"
            self.account.find("thresholds-differ", text, "read them apart")
        elif as_recorded or found_kev > (known_kev or DEFAULT_THRESHOLD_KEV):
            self._found_threshold_kev, self._threshold_is_seen = max(round(found_kev), 1), True
            if known_kev is None:
                self.account.find("threshold-found", f"{text}, which is taken as the threshold")
            else:
                self.account.find(
                    "other-threshold", f"{text}, which is taken as the threshold in place of {known_kev:g} keV"
                )

    def take_metadata(self, where: str, metadata: dict[str, Any]) -> None:
        """Of any input. Only the option can overrule its isotope."""
        recorded = as_isotope(metadata.get("isotope"))
        if recorded and recorded != self.isotope:
            if not (self.isotope and self.options.isotope):
                raise InputError(f"{where}: its isotope, {recorded.name}, is not that of the first input", "isotope")
            text = f"{where} records the isotope {recorded.name}, but {self.isotope.name} is taken"
            self.account.find("isotope-overruled", text)
        judged_anew = OF_THE_SCANNER if metadata.get("content") == "vertices" else OF_THE_SCANNER | OF_THE_FIT
        for finding in findings_in(metadata):
            if finding.code not in judged_anew and (finding.is_warning or finding.outcome != "harmless"):
                told = finding.of(f"{where} was made with a {'warning' if finding.is_warning else 'note'}:")
                self.account.enter(replace(told, accepted=False, inherited=True))


class Stamps(NamedTuple):
    """Of one source of a run. Its laps are sought as it is read, unless it `was_surveyed`."""

    where: str
    was_surveyed: bool = False
    laps: Laps | None = None


@dataclass(frozen=True)
class RunPlan:
    """A run's sources share a clock or their event ids. It has a `kind` if they hold hits, and else they hold triples.

    `held_rows` are held back to put its hits in order; with None, they are sorted through the disk. If it `is_a_trial`,
    hits in more disorder than that raise `OutOfOrder`.
    """

    where: str
    sources: tuple[Stamps, ...]
    kind: HitKind | None
    raw: bool  # a detector's raw view
    held_rows: int | None
    is_a_trial: bool = False
    text_ids: dict[str, int] = field(default_factory=dict)  # the reader fills it in as it goes

    @property
    def is_in_time(self) -> bool:
        """Whether its hits have only their times to group them by."""
        return self.kind is not None and not self.kind.has_ids
