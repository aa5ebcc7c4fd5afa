"""Showing how far long work has come, and ending it when nobody waits for it."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

from .errors import Cancelled

_signals: ContextVar[tuple[threading.Event, ...]] = ContextVar("cancel", default=())
Listener = Callable[[str, float | None], None]  # hears of the step under way, and of the share of it that is done
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


class _Unseen(AbstractContextManager):
    """In a bar's place."""

    def __init__(self, total: float | None, description: str) -> None:
        self.n, self._total, self._description, self._listener = 0.0, total, description, _listener.get()
        self.update(0)

    def update(self, more: float = 1) -> None:
        self.n += more
        if self._listener:
            self._listener(self._description, min(self.n / self._total, 1) if self._total else None)

    def set_postfix_str(self, text: str, refresh: bool) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        pass


def report_progress_to(listener: Listener) -> None:
    _listener.set(listener)


def progress_bar(show: bool, total: float | None, unit: str, description: str) -> Any:
    """A bar that shows only on a terminal."""
    if not (show and sys.stderr and sys.stderr.isatty()):
        return _Unseen(total, description)
    from tqdm import tqdm

    scale = total is None or total > 1000
    return tqdm(total=total, unit=unit, desc=description, unit_scale=scale, leave=False)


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
