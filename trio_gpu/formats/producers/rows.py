"""A batch of columns in a file's units, to events, hits or vertices in ours."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...values.account import Account
from ...values.errors import InputError
from ...values.events import TRUTH, Events
from ...values.hits import OTHER_PARTICLE, PHOTON, Hits, unmeasured
from ...values.vertices import NO_TIME, Vertices
from ..containers.table import Batch, Column, Table
from .columns import as_ids, as_numbers, as_reals, rounds_ids, side_by_side
from .layout import Layout
from .producer import COVARIANCE, TRUE

_PDG_PHOTON = 22
_LATEST_PS = 9e18  # within int64


class Rows:
    """One batch, read by role."""

    def __init__(self, batch: Batch, table: Table, layout: Layout, account: Account) -> None:
        self._batch, self._table, self._layout, self._account = batch, table, layout, account
        self.count = len(next(iter(batch.values())))

    def __contains__(self, role: str) -> bool:
        return role in self._layout.columns and self._layout.columns[role].name in self._batch

    def _column(self, role: str) -> tuple[Column, str]:
        name = self._layout.columns[role].name
        return self._batch[name], f"{self._table.where}: column {name!r}"

    def real(self, role: str) -> np.ndarray:
        if role not in self:
            return unmeasured(self.count)
        values, scale = as_reals(*self._column(role)), self._layout.columns[role].scale
        with np.errstate(all="ignore"):
            return values if scale == 1 else values * float(scale)

    def ids(self, role: str) -> Any:
        column, where = self._column(role)
        if rounds_ids(column, where):
            self._account.find(
                "rounded-ids", f"{where} holds ids as floats too large to be exact, so events may now share one"
            )
        return as_ids(column, where)

    def whole(self, role: str) -> np.ndarray:
        column = self._column(role)[0]
        if type(column) is np.ndarray and column.dtype.kind == "i":
            return as_numbers(*self._column(role))[0]
        values = self.ids(role)
        if not isinstance(values, np.ndarray):
            raise InputError(f"{self._column(role)[1]} must hold a whole number in every row")
        return values.astype(np.int64, copy=False)

    def _clock_step(self, values: np.ndarray) -> np.ndarray | None:
        """In the file's unit, where its type or its digits are coarser than float64."""
        if values.dtype.kind == "f" and values.itemsize < 8:
            return np.spacing(np.abs(values)).astype(float)
        if self._table.is_text and (digits := self._layout.producer.text_digits):
            digit = 10 ** (np.floor(np.log10(np.abs(values))) + 1 - digits)
            if not (np.abs(values / digit - np.rint(values / digit)) > 1e-4).any():
                return digit
        return None

    def time(self, role: str) -> tuple[np.ndarray, np.ndarray | None]:
        """Picoseconds, as int64 where that is exact; and the clock's step, if the type hides it."""
        (values, missing), scale = as_numbers(*self._column(role)), self._layout.columns[role].scale
        exact = values.dtype == np.int64 and scale == 1
        if not exact and values.dtype.kind != "f" and scale >= 1:
            exact = max(int(values.max()), -int(values.min())) * scale < 2**63
        if exact:
            ps = values.astype(np.int64, copy=False) if scale == 1 else values.astype(np.int64) * int(scale)
            step = np.full(self.count, scale) if scale > 1 else None
            return ps if missing is None else np.where(missing, NO_TIME, ps), step
        with np.errstate(all="ignore"):
            ps, step = values.astype(float) * scale, self._clock_step(values)
            return ps if missing is None else np.where(missing, np.nan, ps), None if step is None else step * scale

    def _stack(self, roles: list[str]) -> np.ndarray:
        return side_by_side([self.real(role) for role in roles])

    def _truth(self) -> dict[str, np.ndarray]:
        return {name: self.real(role) for name, role in zip(TRUTH, TRUE, strict=True) if role in self}

    def events(self) -> Events:
        positions = self._stack([axis + hit for hit in "123" for axis in "xyz"]).reshape(-1, 3, 3)
        times, steps = zip(*(self.time(f"t{hit}") for hit in "123"), strict=True)
        if len({column.dtype for column in times}) > 1:
            times = tuple(np.where(t == NO_TIME, np.nan, t) if t.dtype.kind == "i" else t for t in times)
        labels = {name: self.ids(role) for name in ("run_id", "event_id") if (role := name.replace("_", "")) in self}
        labels |= self._truth()
        labels |= {
            name: self.ids(role) for name in ("true_kind", "true_decay") if (role := name.replace("_", "")) in self
        }
        known = [step for step in steps if step is not None]
        step = np.fmax.reduce(known) if known else None
        return Events(positions, side_by_side(times), self._stack(["e1", "e2", "e3"]), labels, step)

    def vertices(self) -> Vertices:
        covariance = self._stack([COVARIANCE[k] for k in (0, 1, 2, 1, 3, 4, 2, 4, 5)]).reshape(-1, 3, 3)
        status = self.real("status")
        if not np.isin(status, np.arange(256)).all():
            raise InputError(f"{self._column('status')[1]} must hold a status code in every row")
        with np.errstate(all="ignore"):
            position, chi2 = self._stack(["x", "y", "z"]).astype("f4"), self.real("chi2").astype("f4")
            arrays = position, np.full(self.count, np.nan), covariance.astype("f4"), chi2, status.astype("u1")
            return Vertices(*arrays, labels={"bend_deg": self.real("benddeg")} if "benddeg" in self else {})

    def clock(self) -> dict[str, np.ndarray]:
        """The columns of `Hits` that tell the time, and the run."""
        time, step = self.time("t")
        columns = {"time_ps": time}
        with np.errstate(all="ignore"):
            if time.dtype.kind == "f":
                known, whole = np.abs(time) < _LATEST_PS, np.floor(time)
                columns["time_ps"] = np.where(known, whole.astype(np.int64), NO_TIME)
                columns["fraction_ps"] = (time - whole).astype(np.float32)
            if step is not None:
                columns["step_ps"] = np.nan_to_num(step.astype(np.float32))
        return columns | ({"run": self.whole("runid")} if "runid" in self else {})

    def _event_numbers(self, text_ids: dict[str, int]) -> tuple[np.ndarray, np.ndarray | None]:
        """A number for each row's id, and which rows have none. Text gets its number from `text_ids`."""
        ids = self.ids("eventid")
        if isinstance(ids, np.ndarray):
            return ids, None
        missing = ids.is_null().to_numpy(zero_copy_only=False)
        if not pa.types.is_string(ids.type):
            return ids.fill_null(0).to_numpy(), missing
        coded = ids.fill_null("").dictionary_encode()
        numbers = [text_ids.setdefault(text, len(text_ids)) for text in coded.dictionary.to_pylist()]
        return np.array(numbers, np.int64)[coded.indices.to_numpy()], missing

    def _step_labels(self) -> dict[str, np.ndarray]:
        labels = {name: self.whole(f"{name}id") for name in ("track", "parent") if f"{name}id" in self}
        if "pdg" in self:
            is_photon = self.whole("pdg") == _PDG_PHOTON
            labels["particle"] = np.where(is_photon, PHOTON, OTHER_PARTICLE).astype(np.int8)
        elif "particlename" in self:
            is_gamma = pc.equal(pa.array(self.ids("particlename")).cast(pa.string()), "gamma").fill_null(False)
            is_photon = is_gamma.to_numpy(zero_copy_only=False)
            labels["particle"] = np.where(is_photon, PHOTON, OTHER_PARTICLE).astype(np.int8)
        types = {role: self.whole(role) for role in ("gammatype", "sourcetype") if role in self}
        return labels | self._layout.producer.labels(types)

    def hits(self, text_ids: dict[str, int], entries: np.ndarray | None = None) -> Hits:
        """`entries` numbers the rows' decays, where the table has a list of hits for each."""
        labels = self.clock() | self._truth() | self._step_labels()
        if "threadid" in self:
            labels["thread"] = self.whole("threadid")
        if "truedecay" in self:
            labels["true_decay"] = self.whole("truedecay")
        for name in ("true_photons", "true_clean"):
            if (role := name.replace("_", "")) in self:
                labels[name] = self._small(role)
        if "member" in self:
            labels["member"] = self.real("member")
        missing, no_crystal = None, None
        if "crystal" in self:
            labels["crystal_id"], no_crystal = self._crystal_ids()
        if entries is not None:
            labels["event"] = labels["entry"] = entries
        if "eventid" in self:
            labels["event"], missing = self._event_numbers(text_ids)
        with np.errstate(all="ignore"):
            x, y, z, energy = (self.real(role).astype(np.float32, copy=False) for role in "xyze")
        hits = Hits(x, y, z, labels.pop("time_ps"), energy, labels)
        kept = np.array(True)
        for reason, absent in (("no event id", missing), ("no crystal id", no_crystal)):
            if absent is not None:
                self._account.leave_out(reason, (kept & absent).sum())
                kept = kept & ~absent
        return hits[kept] if kept.ndim else hits

    def _crystal_ids(self) -> tuple[np.ndarray, np.ndarray | None]:
        """As int32 or int64. Also which rows have none."""
        column, where = self._column("crystal")
        if str(column.dtype if isinstance(column, np.ndarray) else column.type) == "int32":
            return as_numbers(column, where)
        ids = self.ids("crystal")
        if isinstance(ids, np.ndarray):
            return ids.astype(np.int64, copy=False), None
        try:
            return ids.cast(pa.int64()).fill_null(0).to_numpy(), ids.is_null().to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid as error:
            raise InputError(f"{where} must hold whole numbers: {error!s:.80}") from error

    def _small(self, role: str) -> np.ndarray:
        column, where = self._column(role)
        is_flag = column.dtype == bool if isinstance(column, np.ndarray) else pa.types.is_boolean(column.type)
        values = np.asarray(column) if is_flag else as_numbers(column, where)[0]
        with np.errstate(invalid="ignore"):
            return values.astype(np.uint8, copy=False)
