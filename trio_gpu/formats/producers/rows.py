"""A batch of columns in a file's units, to events, hits or vertices in ours."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...values.errors import InputError
from ...values.events import TRUTH, Events
from ...values.vertices import Vertices
from ..containers.table import Batch, Table, as_ids, as_numbers, as_reals, side_by_side
from .layout import COVARIANCE, TRUE, Layout

# A hit, or a step of one. `major` and `minor` are the sort key: run and event, or run and time.
HITS = np.dtype(
    [
        ("major", "i8"),
        ("minor", "i8"),
        ("whole_ps", "i8"),
        ("part_ps", "f4"),
        ("step_ps", "f4"),
        ("truth", "f8", 3),
        ("at", "f4", 3),
        ("energy", "f4"),
        ("track", "i4"),
        ("parent", "i4"),
        ("particle", "i1"),
        ("gamma_type", "i1"),
        ("source_type", "i1"),
    ],
    align=True,
)
UNKNOWN, PHOTON, OTHER = 0, 1, 2  # values of "particle"
THREAD_BITS = 16
_GATE_TEXT_DIGITS = 10


class Rows:
    """One batch, read by role."""

    def __init__(self, batch: Batch, table: Table, layout: Layout) -> None:
        self._batch, self._table, self._layout = batch, table, layout
        self.count = len(next(iter(batch.values())))

    def __contains__(self, role: str) -> bool:
        return role in self._layout.columns

    def _column(self, role: str) -> tuple[Any, str]:
        name = self._layout.columns[role].name
        return self._batch[name], f"{self._table.where}: column {name!r}"

    def real(self, role: str) -> np.ndarray:
        values, scale = as_reals(*self._column(role)), self._layout.columns[role].scale
        with np.errstate(all="ignore"):
            return values if scale == 1 else values * float(scale)

    def ids(self, role: str) -> Any:
        return as_ids(*self._column(role))

    def whole(self, role: str) -> np.ndarray:
        if role not in self:
            return np.zeros(self.count, np.int64)
        values = self.ids(role)
        if not isinstance(values, np.ndarray):
            raise InputError(f"{self._column(role)[1]} must hold a whole number in every row")
        return values.astype(np.int64)

    def time(self, role: str) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
        """Picoseconds, as int64 where that is exact; which are missing; and the clock's step, if the type hides it."""
        (values, missing), scale = as_numbers(*self._column(role)), self._layout.columns[role].scale
        if values.dtype.kind != "f" and scale >= 1 and max(int(values.max()), -int(values.min())) * scale < 2**63:
            return values.astype(np.int64) * int(scale), missing, np.full(self.count, scale) if scale > 1 else None
        step = None
        with np.errstate(all="ignore"):
            if values.dtype.kind == "f" and values.itemsize < 8:
                step = np.spacing(np.abs(values)).astype(float) * scale
            elif self._table.is_text and self._layout.producer:  # GATE's .txt keeps ten digits
                digit = 10 ** (np.floor(np.log10(np.abs(values))) + 1 - _GATE_TEXT_DIGITS)
                if not (np.abs(values / digit - np.rint(values / digit)) > 1e-4).any():
                    step = digit * scale
            return values.astype(float) * scale, missing, step

    def _stack(self, roles: list[str]) -> np.ndarray:
        return side_by_side([self.real(role) for role in roles])

    def events(self) -> Events:
        positions = self._stack([axis + hit for hit in "123" for axis in "xyz"]).reshape(-1, 3, 3)
        energies = self._stack(["e1", "e2", "e3"])
        times, gaps, steps = zip(*(self.time(f"t{hit}") for hit in "123"), strict=True)
        for missing in gaps:
            if missing is not None:
                energies[missing] = np.nan  # an integer has no NaN of its own
        labels = {name: self.ids(role) for name in ("run_id", "event_id") if (role := name.replace("_", "")) in self}
        labels |= {name: self.real(role) for name, role in zip(TRUTH, TRUE, strict=True) if role in self}
        if "truekind" in self:
            labels["true_kind"] = self.ids("truekind")
        known = [step for step in steps if step is not None]
        return Events(positions, side_by_side(times), energies, labels, np.fmax.reduce(known) if known else None)

    def vertices(self) -> Vertices:
        covariance = self._stack([COVARIANCE[k] for k in (0, 1, 2, 1, 3, 4, 2, 4, 5)]).reshape(-1, 3, 3)
        status = self.real("status")
        if not np.isin(status, np.arange(256)).all():
            raise InputError(f"{self._column('status')[1]} must hold a status code in every row")
        position, chi2 = self._stack(["x", "y", "z"]).astype("f4"), self.real("chi2").astype("f4")
        return Vertices(position, np.full(self.count, np.nan), covariance.astype("f4"), chi2, status.astype("u1"))

    def hits(self) -> tuple[np.ndarray, bool]:
        """The records, with `minor` still to be set, and whether their clock is an integer."""
        hits = np.zeros(self.count, HITS)
        time, missing, step = self.time("t")
        hits["major"] = self.whole("runid") << THREAD_BITS | self.whole("threadid") % (1 << THREAD_BITS)
        with np.errstate(all="ignore"):
            hits["at"], hits["energy"] = self._stack(["x", "y", "z"]), self.real("e")
            hits["step_ps"] = 0 if step is None else step
            if time.dtype.kind == "f":
                hits["whole_ps"] = whole = np.floor(np.clip(np.nan_to_num(time), -9e18, 9e18))
                hits["part_ps"] = time - whole
            else:
                hits["whole_ps"], hits["part_ps"] = time, 0 if missing is None else np.where(missing, np.nan, 0)
        hits["truth"] = self._stack(list(TRUE)) if TRUE[0] in self else np.nan
        for field, role in (
            ("track", "trackid"),
            ("parent", "parentid"),
            ("gamma_type", "gammatype"),
            ("source_type", "sourcetype"),
        ):
            hits[field] = self.whole(role)
        if "pdg" in self:
            hits["particle"] = np.where(self.whole("pdg") == 22, PHOTON, OTHER)
        elif "particlename" in self:
            gamma = pc.equal(pa.array(self.ids("particlename")), "gamma").fill_null(False)
            hits["particle"] = np.where(gamma.to_numpy(zero_copy_only=False), PHOTON, OTHER)
        return hits, time.dtype.kind != "f"
