"""Showing how far long work has come, and ending it when nobody waits for it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from .errors import Cancelled

_signals: ContextVar[tuple[threading.Event, ...]] = ContextVar("cancel", default=())


def progress_bar(show: bool, total: float | None, unit: str, description: str) -> Any:
    """A bar that shows only on a terminal."""
    from tqdm import tqdm

    scale = total is None or total > 1000
    return tqdm(total=total, unit=unit, desc=description, unit_scale=scale, leave=False, disable=None if show else True)


@contextmanager
def cancelled_by(signal: threading.Event) -> Iterator[None]:
    """Within this block, `checkpoint` raises once the signal is set."""
    token = _signals.set((*_signals.get(), signal))
    try:
        yield
    finally:
        _signals.reset(token)


def checkpoint() -> None:
    """Long loops call this at least once a second."""
    if any(signal.is_set() for signal in _signals.get()):
        raise Cancelled
