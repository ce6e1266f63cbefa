"""Progress as log records, which a terminal may show as a bar."""

import logging
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

ItemT = TypeVar("ItemT")

OBSERVATIONS = "Observations"  # the title of a survey's progress
LINE_INTERVAL = 10.0  # seconds between the records that are worth a line in a log

log = logging.getLogger(__name__)


def tracked(title: str, total: int, finished: Iterable[ItemT]) -> Iterator[ItemT]:
    """Pass `finished` through. Each record has the attribute `progress`: (title, done, total)."""

    def report(level: int, done: int) -> None:
        log.log(level, "%s: %d of %d", title, done, total, extra={"progress": (title, done, total)})

    report(logging.DEBUG, 0)
    last_line = time.monotonic()
    for done, item in enumerate(finished, 1):
        due = done == total or time.monotonic() - last_line > LINE_INTERVAL
        report(logging.INFO if due else logging.DEBUG, done)
        last_line = time.monotonic() if due else last_line
        yield item
