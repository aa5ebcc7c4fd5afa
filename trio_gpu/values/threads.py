"""Work on other threads, which ends when its caller does."""

import contextvars
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from .progress import cancelled_by, checkpoint

T = TypeVar("T")
R = TypeVar("R")


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def slices(n: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


@contextmanager
def _workers(threads: int) -> Iterator[Callable[..., Future]]:
    """A `submit` whose work stops at its next checkpoint once the block is left, as on Ctrl-C."""
    left = threading.Event()

    def run(work: Callable[..., R], *arguments: object) -> R:
        with cancelled_by(left):
            checkpoint()
            return work(*arguments)

    with ThreadPoolExecutor(threads) as pool:
        try:
            yield lambda work, *arguments: pool.submit(contextvars.copy_context().run, run, work, *arguments)
        finally:
            left.set()


def map_in_order(work: Callable[[T], R], items: Iterable[T], threads: int, ahead: int = 1) -> Iterator[R]:
    """`map` on threads, with only about `ahead` items under way for each."""
    if threads == 1:
        for item in items:
            checkpoint()
            yield work(item)
        return
    with _workers(threads) as submit:
        under_way: deque[Future] = deque()
        for item in items:
            under_way.append(submit(work, item))
            if len(under_way) > ahead * threads:
                yield under_way.popleft().result()
        while under_way:
            yield under_way.popleft().result()


def in_threads(work: Callable[[T], R], items: Sequence[T], threads: int) -> list[R]:
    if threads == 1 or len(items) <= 1:
        return list(map_in_order(work, items, 1))
    with _workers(min(threads, len(items))) as submit:
        return [future.result() for future in [submit(work, item) for item in items]]


@contextmanager
def meanwhile(work: Callable[[], object], threads: int | None) -> Iterator[None]:
    """Does the work beside the block, which must not depend on it. Both have ended when the block is left."""
    if (threads or core_count()) == 1:
        work()
        yield
        return
    with _workers(1) as submit:
        done = submit(work)
        yield
        done.result()


def read_ahead(items: Iterable[T]) -> Iterator[T]:
    """The same items. The next is made on another thread while the caller uses this one."""
    source = iter(items)

    def take() -> list[T]:
        return [item for _, item in zip(range(1), source, strict=False)]

    with _workers(1) as submit:
        coming = submit(take)
        while taken := coming.result():
            coming = submit(take)
            yield taken.pop()
