"""Single hits, a column for each quantity, and what their source says of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np

from .events import TRUTH

UNKNOWN_PARTICLE, PHOTON, OTHER_PARTICLE = 0, 1, 2  # values of the label "particle"
_WHEN_ABSENT = dict.fromkeys(TRUTH, np.nan) | {"rows": 1, "true_decay": -1}


@dataclass(frozen=True, eq=False)
class Hits:
    """What a detector saw, a row for each hit. A slice, a mask or indices choose rows.

    `time_ps` is whole picoseconds, and the least int64 where there is no time. `labels` holds the
    other columns that the source gave:

    - `fraction_ps`, the rest of a time that is no integer, and `step_ps`, the step of a coarse clock;
    - `run`, `thread`, `event` and `entry`, which name a decay;
    - `track`, `parent` and `particle` of a Geant4 step;
    - `ortho`, `prompt` and `not_ortho`, where a simulation says whether a photon is one of o-Ps's three;
    - `crystal`, its number in the scanner's geometry, and before that is known the file's `crystal_id`;
    - `member`, which counts the channels that shared one photon, from 0;
    - `nucleus`, which numbers the event ids, and that id's prompt hit, whose names start with `prompt_`;
    - `rows`, the number of rows that were joined into this hit;
    - the truth, whose names start with `true_`.
    """

    x_mm: np.ndarray  # float32
    y_mm: np.ndarray
    z_mm: np.ndarray
    time_ps: np.ndarray  # int64
    energy_kev: np.ndarray  # float32; NaN where none was measured
    labels: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.time_ps)

    def __getitem__(self, rows: slice | np.ndarray) -> "Hits":
        if isinstance(rows, np.ndarray) and rows.dtype == bool:
            rows = np.flatnonzero(rows)
        x, y, z, time, energy = self.x_mm, self.y_mm, self.z_mm, self.time_ps, self.energy_kev
        labels = {name: column[rows] for name, column in self.labels.items()}
        chosen = Hits(x[rows], y[rows], z[rows], time[rows], energy[rows], labels)
        if isinstance(rows, slice) and rows.step is None and "stalls" in vars(self):
            start = rows.indices(len(self))[0]
            first, end = self.stalls.searchsorted([start, start + len(chosen) - 1])
            vars(chosen)["stalls"] = self.stalls[first:end] - start
        return chosen

    @cached_property
    def stalls(self) -> np.ndarray:
        """The rows after which the time does not rise. Several steps ask, and a stream has few, so slices keep them."""
        return np.flatnonzero(self.time_ps[1:] <= self.time_ps[:-1])

    @property
    def is_in_time_order(self) -> bool:
        return bool((self.time_ps[self.stalls + 1] == self.time_ps[self.stalls]).all())

    def columns(self) -> dict[str, Any]:
        """Every column by name."""
        measured = {"x_mm": self.x_mm, "y_mm": self.y_mm, "z_mm": self.z_mm}
        return measured | {"time_ps": self.time_ps, "energy_kev": self.energy_kev} | self.labels

    @property
    def position_mm(self) -> np.ndarray:
        """(N, 3), as a copy."""
        return np.stack([self.x_mm, self.y_mm, self.z_mm], axis=-1)


def from_columns(columns: dict[str, Any]) -> Hits:
    labels = dict(columns)
    x, y, z, time, energy = (labels.pop(name) for name in ("x_mm", "y_mm", "z_mm", "time_ps", "energy_kev"))
    return Hits(x, y, z, time, energy, labels)


def with_columns(hits: Hits, **columns: Any) -> Hits:
    return from_columns(hits.columns() | columns)


def unmeasured(rows: int) -> np.ndarray:
    """A column of NaN that takes no memory."""
    return np.broadcast_to(np.float32(np.nan), rows)


def label(hits: Hits, name: str) -> np.ndarray:
    """A label, or its neutral value in every row."""
    if name in hits.labels:
        return hits.labels[name]
    value = np.array(_WHEN_ABSENT.get(name, 0))
    value.flags.writeable = False
    return np.ndarray(len(hits), value.dtype, value, strides=(0,))  # as np.broadcast_to gives, but far sooner


def join_hits(parts: Sequence[Hits]) -> Hits:
    """A label that a part lacks has its neutral value there."""
    parts = [part for part in parts if len(part)] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    tables = [part.columns() for part in parts]
    types = {name: column.dtype for table in tables for name, column in table.items()}

    def joined(name: str) -> np.ndarray:
        pieces = [
            table[name] if name in table else label(part, name).astype(types[name])
            for part, table in zip(parts, tables, strict=True)
        ]
        return np.concatenate(pieces)

    return from_columns({name: joined(name) for name in types})


class Stage(Enum):
    """What a row is. Where an input shows the same decays twice, the first of these is the best."""

    TRACKED_STEPS = 0  # Geant4 steps, with the ids that join them into photons
    SINGLES = 1
    LOOSE_STEPS = 2  # steps, or rows that may be steps, without those ids


@dataclass(frozen=True)
class HitKind:
    stage: Stage = Stage.SINGLES
    has_ids: bool = False
    raw: bool = True  # as a simulation or a scanner wrote them, with whatever else it saw
    unblurred: bool = False
    missing_ids: str = ""  # for loose steps: the branches that would have joined them
    may_be_singles: bool = False  # nothing says that the rows are steps
    by_entry: bool = False  # the source lists each decay's hits together
    may_be_labelled: bool = False  # it has columns that can say which photons are o-Ps's
    by_crystal_id: bool = False  # they have no positions yet
    is_placed: bool = False  # the source put them in its scanner's crystals, which may have moved
    is_charge: bool = False  # their energies are in the electronics' own unit
    is_simulated: bool = False  # by a program whose threads may each write their own stretch of one clock
    in_groups: bool = False  # a row is one of the channels that shared a photon


def kind_values(kind: HitKind) -> dict[str, Any]:
    """For JSON."""
    return vars(kind) | {"stage": kind.stage.name}


def kind_from(values: dict[str, Any]) -> HitKind:
    flags: dict[str, Any] = {name: bool(value) for name, value in values.items()}
    flags |= {"stage": Stage[values["stage"]], "missing_ids": str(values["missing_ids"])[:100]}
    return HitKind(**flags)
