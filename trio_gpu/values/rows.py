"""What events and vertices share: choosing rows, and the labels that travel beside them."""

from typing import Any

import numpy as np

from .errors import InputError


def row_choice(rows: Any, length: int) -> slice | np.ndarray:
    """A slice as it is. One number, a mask or a list become indices."""
    if isinstance(rows, slice):
        return rows
    index = np.atleast_1d(rows.get() if hasattr(rows, "device") and hasattr(rows, "get") else np.asarray(rows))
    if index.dtype == bool and index.shape == (length,):
        return np.flatnonzero(index)
    if index.ndim != 1 or (index.size and index.dtype.kind not in "iu"):
        raise InputError(f"choose rows by a slice, by indices, or by a mask of length {length:,}")
    if index.size and not -length <= index.min() <= index.max() < length:
        raise IndexError(f"there are only {length:,} rows")
    return index.astype(np.intp) % max(length, 1)


def ranks_in_runs(keys: np.ndarray) -> np.ndarray:
    """Return for each of the (n,) keys how many equal ones come directly before it."""
    starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    return np.arange(len(keys)) - np.repeat(starts, np.diff(starts, append=len(keys)))


def spread(first: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For every index from each `first` to its `end`: which of them it belongs to, and itself."""
    count = np.maximum(end - first, 0)
    owner = np.repeat(np.arange(len(count)), count)
    return owner, np.arange(len(owner)) + (first + count - np.cumsum(count))[owner]


def labels_at(labels: dict[str, Any], rows: slice | np.ndarray) -> dict[str, Any]:
    return {name: label[rows] if isinstance(rows, slice) else label.take(rows) for name, label in labels.items()}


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


class Tabular:
    """Turns into a table with the columns of our files."""

    def to_arrow(self) -> Any:
        """An Arrow table, whose metadata holds the scanner."""
        from ..formats.schema import described_table  # late import: a public method whose work is a higher layer's

        return described_table(self)

    def to_pandas(self) -> Any:
        """A DataFrame, whose `attrs` hold the scanner."""
        table = self.to_arrow()
        frame = table.to_pandas(types_mapper=_nullable_integers(table))
        frame.attrs |= {key.decode(): value.decode() for key, value in (table.schema.metadata or {}).items()}
        return frame

    def __arrow_c_stream__(self, requested_schema: object = None) -> Any:
        """By which Polars, DuckDB and others take it."""
        return self.to_arrow().__arrow_c_stream__(requested_schema)


def _nullable_integers(table: Any) -> Any:
    """pandas would round an integer clock with a gap to float64."""
    import pandas
    import pyarrow as pa

    has_gaps = any(column.type == pa.int64() and column.null_count for column in table.columns)
    return {pa.int64(): pandas.Int64Dtype()}.get if has_gaps else None
