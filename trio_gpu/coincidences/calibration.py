"""The first step after reading: each hit gets its crystal, and loses that crystal's gain and time offset."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from .. import backends
from ..backends.native import Native
from ..values.account import Account
from ..values.curves import tables_of, true_kev, value_at
from ..values.geometry.cells import MARGIN_MM
from ..values.geometry.crystals import MOST_CRYSTALS
from ..values.hits import HitKind, Hits, Stage, from_columns, join_hits, label, with_columns
from ..values.scanner import Scanner
from ..values.threads import core_count, map_in_order
from ..values.vertices import NO_TIME
from .groups import numbered

_NAMED_IDS, _MOST_THREADS = 8, 4
_MOST_ASTRAY = 0.01  # of the hits; the centroid of a block's deposits can lie in a wide gap


def _one_for_each_group(hits: Hits) -> Hits:
    """The channels that shared one photon: their summed energy and earliest time, at the one that got the most."""
    group = hits.labels["group"]
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    leading = np.lexsort((-hits.energy_kev, numbered(starts, len(hits))))[starts]
    summed = {"energy_kev": np.add.reduceat(hits.energy_kev, starts), "rows": np.diff(starts, append=len(hits))}
    summed["time_ps"] = np.minimum.reduceat(hits.time_ps, starts)
    columns = hits[leading].columns() | summed
    return from_columns({name: column for name, column in columns.items() if name not in ("member", "group")})


@lru_cache(maxsize=2)
def calibration_tables(scanner: Scanner) -> tuple[np.ndarray, np.ndarray]:
    """Return the crystals' table and the curves, as kernels/cpu_calibration.cpp takes them."""
    crystals = scanner.geometry
    table = np.empty((crystals.count, 5), np.float32)
    table[:, :3] = crystals.centres(np.arange(crystals.count)).T
    table[:, 3] = 1 if crystals.gain is None else crystals.gain
    table[:, 4] = 0 if crystals.offset_ps is None else crystals.offset_ps
    return table, tables_of(scanner.energy_curve_kev, scanner.time_walk_ps)


@dataclass
class Calibration:
    """Of one source's hits. A simulation's exact hits have no gains or offsets in them, and are `unblurred`."""

    scanner: Scanner
    kind: HitKind
    account: Account
    where: str
    unblurred: bool = False
    backend: str | None = "auto"  # with None, as with a backend that has no such kernel, the array code does it
    threads: int | None = 1
    _seen: int = field(default=0, init=False)
    _astray: int = field(default=0, init=False)
    _unknown_ids: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64), init=False)
    _last_group: list[Hits] = field(default_factory=list, init=False)  # the next block may bring more of its channels

    KEPT = ("_seen", "_astray", "_unknown_ids", "_last_group")

    def _without(self, hits: Hits, crystal: np.ndarray, reason: str) -> Hits:
        """With their crystals, and without those that have none."""
        hits, self._seen = with_columns(hits, crystal=crystal), self._seen + len(hits)
        if not len(hits) or crystal.min() >= 0:
            return hits
        self._astray += int((crystal < 0).sum())
        self.account.leave_out(reason, (crystal < 0).sum())
        return hits[crystal >= 0]

    def _by_id(self, hits: Hits) -> Hits:
        columns = hits.columns()
        ids = columns.pop("crystal_id")
        crystal = self.scanner.geometry.with_ids(ids)
        if len(self._unknown_ids) <= _NAMED_IDS and crystal.min(initial=0) < 0:
            self._unknown_ids = np.union1d(self._unknown_ids, ids[crystal < 0])
        return self._without(from_columns(columns), crystal, "an id that the crystal table lacks")

    def _at_centres(self, hits: Hits) -> Hits:
        x, y, z = self.scanner.geometry.centres(hits.labels["crystal"])
        return with_columns(hits, x_mm=x, y_mm=y, z_mm=z)

    def _by_place(self, hits: Hits) -> Hits:
        """Their positions stay as they are, since some detectors tell more than the crystal."""
        crystal = self.scanner.geometry.crystal_at(np.stack([hits.x_mm, hits.y_mm, hits.z_mm]), MARGIN_MM)
        return self._without(hits, crystal, "a position in none of the scanner's crystals")

    def _of_live_crystals(self, hits: Hits) -> Hits:
        """A crystal with no efficiency is masked, as a hot one must be."""
        efficiency = self.scanner.geometry.efficiency
        if efficiency is None or (live := efficiency.take(hits.labels["crystal"]) > 0).all():
            return hits
        self.account.leave_out("in a crystal whose efficiency is 0", (~live).sum())
        return hits[live]

    def _corrected(self, hits: Hits) -> Hits:
        scanner, crystals, crystal = self.scanner, self.scanner.geometry, label(hits, "crystal")
        if crystals.gain is not None:
            hits = with_columns(hits, energy_kev=hits.energy_kev / crystals.gain.take(crystal))
        if scanner.energy_curve_kev:
            hits = with_columns(hits, energy_kev=true_kev(scanner.energy_curve_kev, hits.energy_kev))
        if crystals.offset_ps is not None or scanner.time_walk_ps:
            late = label(hits, "fraction_ps") - (0 if crystals.offset_ps is None else crystals.offset_ps.take(crystal))
            late = late - (value_at(scanner.time_walk_ps, hits.energy_kev) if scanner.time_walk_ps else 0)
            whole = np.floor(late) if "fraction_ps" in hits.labels else np.rint(late)  # an integer clock stays one
            time = np.where(hits.time_ps == NO_TIME, NO_TIME, hits.time_ps + np.nan_to_num(whole).astype(np.int64))
            rest = {"fraction_ps": (late - whole).astype(np.float32)} if "fraction_ps" in hits.labels else {}
            hits = with_columns(hits, time_ps=time, **rest)
        return hits

    def _in_one_pass(self, hits: Hits) -> Native | None:
        """The backend that places, corrects and nearly orders such hits several times as fast, if there is one."""
        kind, found = self.kind, backends.probe("native") if self.backend in ("auto", "native") else None
        is_a_stream = kind.by_crystal_id and kind.stage == Stage.SINGLES and not (kind.has_ids or self.unblurred)
        is_plain = not {"run", "group", "fraction_ps"} & hits.labels.keys()
        has_table = self.scanner.geometry.count <= MOST_CRYSTALS
        return found if is_a_stream and is_plain and has_table and isinstance(found, Native) else None

    @property
    def _leaves_them(self) -> bool:
        return not self.kind.by_crystal_id and (self.kind.stage != Stage.SINGLES or self.kind.is_placed)

    def _in_crystals(self, hits: Hits) -> Hits:
        """The first half, which counts the hits that it leaves out."""
        if "member" in hits.labels:
            hits = with_columns(hits, group=np.cumsum(hits.labels["member"] == 0))
        if self._leaves_them:
            return hits
        if self.kind.by_crystal_id:
            hits = self._by_id(hits)
        elif "crystal" not in hits.labels and not self.scanner.geometry.is_gapless:
            hits = self._by_place(hits)
        return hits if self.unblurred else self._of_live_crystals(hits)

    def _finished(self, hits: Hits) -> Hits:
        """The second half, which keeps nothing, and so can run on any thread."""
        if self._leaves_them:
            return hits
        if native := self._in_one_pass(hits):
            return native.calibrate(hits, *calibration_tables(self.scanner))
        hits = self._at_centres(hits) if self.kind.by_crystal_id else hits
        hits = hits if self.unblurred else self._corrected(hits)
        return _one_for_each_group(hits) if "group" in hits.labels and len(hits) else hits

    def __call__(self, hits: Hits) -> Hits:
        return self._finished(self._in_crystals(hits))

    def report(self) -> None:
        astray = f"{self.where}: {self._astray:,} of {self._seen:,} hits"
        are_many = self._astray > _MOST_ASTRAY * self._seen + 3
        if len(ids := self._unknown_ids):
            named = ", ".join(map(str, ids[:_NAMED_IDS])) + " and more" * (len(ids) > _NAMED_IDS)
            text = f"{astray} have an id that the crystal table lacks, and were left out: {named}"
            self.account.find("astray-hits" if are_many else "rows-left-out", text, "add them to the table")
        elif are_many:
            self.account.find(
                "astray-hits",
                f"{astray} lie in none of the scanner's crystals, and were left out",
                "Check that the scanner is this one, and that both have the same axes, origin and unit; trio scanner "
                "draws it",
            )

    def _whole_groups(self, blocks: Iterable[Hits], ends: bool) -> Iterator[Hits]:
        for block in filter(len, blocks):
            hits = join_hits([*self._last_group, block])
            last = len(hits) - 1 - int((hits.labels["member"][::-1] == 0).argmax())
            self._last_group = [hits[last:]]
            yield hits[:last]
        if ends and self._last_group:
            yield self._last_group.pop()

    def push(self, blocks: Iterable[Hits], ends: bool) -> Iterator[Hits]:
        if self.kind.is_charge and self.scanner.geometry.gain is None:
            self.account.find(
                "wrong-energies",
                f"{self.where}: its energies are not keV: PETsys gives a charge or a time over threshold",
                "Give the crystal table a column gain, of that unit per keV, or run trio calibrate to find it; or pass "
                "--units keV if they were calibrated",
            )
        blocks = self._whole_groups(blocks, ends) if self.kind.in_groups else blocks
        threads = min(self.threads or core_count(), _MOST_THREADS) if self.kind.by_crystal_id else 1
        return map_in_order(self._finished, map(self._in_crystals, blocks), threads)
