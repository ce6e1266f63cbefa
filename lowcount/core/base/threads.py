"""Work is spread over threads, each of which keeps the numeric libraries to one thread."""

import logging
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from typing import TypeVar

from threadpoolctl import threadpool_limits

ItemT = TypeVar("ItemT")
ResultT = TypeVar("ResultT")

log = logging.getLogger(__name__)

_lock = threading.Lock()
_holders = 0
_limit = ExitStack()


def cores() -> int:
    """How many processors this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, since its sums round differently with more.

    The limit is process-wide, so the last thread to leave lifts it.
    """
    global _holders
    with _lock:
        if not _holders:
            _limit.enter_context(threadpool_limits(1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()


def in_threads(
    function: Callable[[ItemT], ResultT], items: Iterable[ItemT], workers: int | None = None
) -> Iterator[ResultT]:
    """Yield `function` of each item, in order. After a failure nothing more is started."""
    items = list(items)
    workers = min(workers or cores(), len(items))
    if workers <= 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(workers, "lowcount") as pool:
        # With the caller's context, a log record or a subflow still knows its Prefect run.
        context = copy_context()
        try:
            yield from pool.map(lambda item: context.copy().run(function, item), items)
        except KeyboardInterrupt:
            log.warning("Stopping once the work in hand is done")
            raise
