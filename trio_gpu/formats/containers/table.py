"""What every container gives: named columns, read in batches."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...values.errors import InputError, MissingExtraError

BATCH_ROWS = 131_072
LEAST_EVENT_BYTES = 60  # fifteen float32
_CACHED_ROWS = 8192
_LONGEST_ID = 256
Batch = dict[str, Any]  # NumPy or Arrow arrays, by the file's names
Wanted = Mapping[str, str]  # the file's names, each with "real", "time" or "id"


@dataclass(frozen=True)
class Table:
    where: str  # for messages
    names: list[str]
    read: Callable[[Wanted], Iterator[tuple[Batch, float]]]  # batches, each with the share read so far
    name: str = ""  # within its file
    rows: int | None = None
    metadata: str | bytes | None = None  # ours, as JSON
    is_text: bool = False


@dataclass
class Limits:
    """Caps on what a container may unpack to, for input from the network. `charge` hears of the bytes."""

    most_bytes: float = np.inf
    most_rows: float = np.inf
    charge: Callable[[int], None] = lambda _: None
    size: int = 0
    rows: int = 0

    def spend(self, size: int = 0, rows: int = 0) -> None:
        self.size, self.rows = self.size + max(size, 0), self.rows + max(rows, 0)
        for unit, used, most in (("bytes", self.size, self.most_bytes), ("rows", self.rows, self.most_rows)):
            if used > most:
                raise TooLargeError(f"it unpacks to over {most:,.0f} {unit}; split the batch", "body")
        self.charge(max(self.size, LEAST_EVENT_BYTES * self.rows))


class TooLargeError(InputError):
    pass


class BusyError(RuntimeError):
    """A `Limits.charge` cannot be met just now."""


@contextmanager
def blaming(where: str) -> Iterator[None]:
    """Turn whatever a format's library raises into one line that names the file."""
    try:
        yield
    except (InputError, MissingExtraError, BusyError):
        raise
    except Exception as error:  # a damaged file can make a parser raise anything
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{where}: truncated, corrupt or unreadable ({cause})") from error


def side_by_side(columns: Sequence[np.ndarray]) -> np.ndarray:
    """np.column_stack, a cache's worth of rows at a time."""
    rows = np.empty((len(columns[0]), len(columns)), np.result_type(*columns))
    for start in range(0, len(rows), _CACHED_ROWS):
        for k, column in enumerate(columns):
            rows[start : start + _CACHED_ROWS, k] = column[start : start + _CACHED_ROWS]
    return rows


def _plain(column: Any) -> Any:
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if not isinstance(column, pa.DictionaryArray):
        return column
    values = column.dictionary
    if not pa.types.is_primitive(values.type) and (pc.max(pc.binary_length(values)).as_py() or 0) > _LONGEST_ID:
        raise ValueError(f"a dictionary holds text of over {_LONGEST_ID} bytes")  # each row would get a copy
    return column.dictionary_decode()


def as_numbers(column: Any, where: str) -> tuple[np.ndarray, np.ndarray | None]:
    """A column in its own numeric type, and which of its integers are missing. Missing floats are NaN."""
    column, missing = _plain(column), None
    if isinstance(column, pa.Array):
        if pa.types.is_null(column.type) or pa.types.is_decimal(column.type):
            column = column.cast(pa.float64())
        if not (pa.types.is_integer(column.type) or pa.types.is_floating(column.type)):
            raise InputError(f"{where} holds {column.type}, not numbers")
        if column.null_count and pa.types.is_integer(column.type):
            missing, column = column.is_null().to_numpy(zero_copy_only=False), column.fill_null(0)
        column = column.to_numpy(zero_copy_only=False)
    if column.dtype.kind not in "fiu" or column.ndim != 1:
        raise InputError(f"{where} holds {column.dtype}, not one number a row")
    return column.astype(column.dtype.newbyteorder("="), copy=False), missing


def as_reals(column: Any, where: str) -> np.ndarray:
    values, missing = as_numbers(column, where)
    if missing is not None:
        return np.where(missing, np.nan, values)
    return values if values.dtype in (np.float32, np.float64) else values.astype(float)


def as_ids(column: Any, where: str) -> Any:
    """Integers as NumPy; text, and integers with gaps, as Arrow. Whole floats (MATLAB's) become integers."""
    column = _plain(column)
    if isinstance(column, np.ndarray):
        native = column.astype(column.dtype.newbyteorder("="), copy=False)
        column = _plain(pa.array(native.astype(object) if native.dtype.kind == "S" else native, from_pandas=True))
    if pa.types.is_floating(column.type) or pa.types.is_null(column.type):
        try:
            column = pc.if_else(pc.is_nan(column.cast(pa.float64())), None, column).cast(pa.int64())
        except pa.ArrowInvalid as error:
            raise InputError(f"{where} must hold whole numbers or text") from error
    if not pa.types.is_integer(column.type):
        return column.cast(pa.string())
    if column.type != pa.uint64():
        column = column.cast(pa.int64())
    return column if column.null_count else column.to_numpy()
