"""What every container gives: named columns, read in batches."""

import errno
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal, TypeAlias, TypeVar

import numpy as np
import pyarrow as pa

from ...values.account import Account
from ...values.errors import BusyError, InputError, MissingExtraError

T = TypeVar("T")

BATCH_ROWS = 131_072
Column: TypeAlias = np.ndarray | pa.Array | pa.ChunkedArray  # one value or one list of values a row
Batch: TypeAlias = dict[str, Column]  # by the file's names
Wanted: TypeAlias = Mapping[str, Literal["real", "time", "id"]]
Batches: TypeAlias = Iterator[tuple[Batch, float]]  # each with the share of the table read so far

_SYSTEM_ERRORS = (errno.EIO, errno.EACCES, errno.EMFILE, errno.ENOMEM, errno.ENOSPC, errno.ESTALE)


@dataclass(frozen=True)
class Table:
    """`read` starts at the top each time. What it leaves out, it enters in the account."""

    where: str  # for messages
    names: list[str]
    read: Callable[[Wanted, Account], Batches]
    name: str = ""  # within its file
    rows: int | None = None
    metadata: str | bytes | None = None  # ours, as JSON
    is_text: bool = False
    lengths: Mapping[str, int] = field(default_factory=dict)  # by column, where they are separate arrays
    nested: Collection[str] = ()  # the columns with a list of values in each row


def batch_rows(columns: int = 15) -> int:
    """A table of hits is narrow, so its batches can be longer."""
    return BATCH_ROWS * (4 if columns < 12 else 1)


def damaged(where: str, cause: object) -> InputError:
    text = " ".join(str(cause).split())[:200] or type(cause).__name__
    return InputError(f"{where}: truncated, corrupt or unreadable ({text})")


def _is_our_mistake(error: Exception) -> bool:
    trace = error.__traceback__
    while trace and trace.tb_next:
        trace = trace.tb_next
    raised_here = trace is not None and trace.tb_frame.f_globals.get("__name__", "").startswith("trio_gpu.")
    return raised_here and isinstance(error, NameError | AttributeError | AssertionError)


@contextmanager
def library_errors(where: str) -> Iterator[None]:
    """Around a call of a format's library, which a damaged file can make raise anything.

    Keep our own logic outside it: a mistake of ours must not be put down to the file.
    """
    try:
        yield
    except (InputError, MissingExtraError, BusyError, MemoryError):
        raise
    except Exception as error:
        if _is_our_mistake(error) or getattr(error, "errno", None) in _SYSTEM_ERRORS:
            raise
        raise damaged(where, error) from error


def from_library(items: Iterable[T], where: str) -> Iterator[T]:
    """A library's iterator, under `library_errors`."""
    with library_errors(where):
        yield from items
