"""A batch of three-photon events, with the labels that travel beside it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

TRUTH = ("true_x_mm", "true_y_mm", "true_z_mm")
LABELS = ("run_id", "event_id", *TRUTH, "true_kind")


@dataclass(frozen=True, eq=False)
class Events:
    """`reconstruct(*events.arrays)` takes it. Slicing gives a view.

    `labels` holds the columns that pass through to the result: NumPy arrays, or Arrow arrays for
    text and for integers with gaps. `time_step_ps` is each event's clock step, where its file
    stored times more coarsely than `times_ps` shows.
    """

    positions_mm: np.ndarray  # (N, 3, 3)
    times_ps: np.ndarray  # (N, 3)
    energies_kev: np.ndarray  # (N, 3)
    labels: dict[str, Any] = field(default_factory=dict)
    time_step_ps: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.times_ps)

    def __getitem__(self, part: slice) -> "Events":
        positions, times, energies = (array[part] for array in self.arrays)
        step = None if self.time_step_ps is None else self.time_step_ps[part]
        return Events(positions, times, energies, {name: label[part] for name, label in self.labels.items()}, step)

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.positions_mm, self.times_ps, self.energies_kev

    @property
    def true_position_mm(self) -> np.ndarray | None:
        """The true vertices, (N, 3), if they are known."""
        if not all(name in self.labels for name in TRUTH):
            return None
        return np.column_stack([self.labels[name] for name in TRUTH])


def no_events() -> Events:
    return Events(np.empty((0, 3, 3)), np.empty((0, 3)), np.empty((0, 3)))


def split(chunks: Iterable[Events], size: int) -> Iterator[Events]:
    for chunk in chunks:
        for start in range(0, len(chunk), size):
            yield chunk[start : start + size]


def _join_label(pieces: list[Any], lengths: list[int]) -> Any:
    kinds = {piece.dtype.kind if isinstance(piece, np.ndarray) else "arrow" for piece in pieces}
    signed_and_not = {"i", "u"} <= kinds and any(getattr(piece, "dtype", None) == np.uint64 for piece in pieces)
    if "arrow" not in kinds and not signed_and_not:  # NumPy would round those two to float64
        return np.concatenate(pieces)
    import pyarrow as pa

    arrays = [pa.nulls(n) if piece is None else pa.array(piece) for piece, n in zip(pieces, lengths, strict=True)]
    types = [array.type for array in arrays if array.type != pa.null()]
    return pa.concat_arrays([array.cast(types[0] if len(set(types)) == 1 else pa.string()) for array in arrays])


def join_labels(parts: list[dict[str, Any]], lengths: list[int]) -> dict[str, Any]:
    """A label that a part lacks is null there."""
    names = dict.fromkeys(name for part in parts for name in part)
    return {name: _join_label([part.get(name) for part in parts], lengths) for name in names}


def concatenate(chunks: Iterable[Events]) -> Events:
    parts = list(chunks)
    if len(parts) <= 1:
        return parts[0] if parts else no_events()
    positions, times, energies = map(np.concatenate, zip(*(part.arrays for part in parts), strict=True))
    labels = join_labels([part.labels for part in parts], list(map(len, parts)))
    steps = None
    if any(part.time_step_ps is not None for part in parts):
        steps = np.concatenate([np.zeros(len(p)) if p.time_step_ps is None else p.time_step_ps for p in parts])
    return Events(positions, times, energies, labels, steps)
