"""Showing the log: progress bars on a terminal, plain lines elsewhere."""

import logging
import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from lowcount.core.base.locations import redact
from lowcount.core.base.progress import OBSERVATIONS


def printable(text: str) -> str:
    """`text` without secrets, and without control codes, which a file's header may hold."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", redact(text))


def print_labelled(lines: Iterable[tuple[str, str]]) -> None:
    rows = list(lines)
    width = max((len(label) for label, _ in rows), default=0)
    for label, text in rows:
        print(printable(f"  {label:<{width}}  {text}"))


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.INFO:
            print(printable(record.getMessage()), file=sys.stderr, flush=True)


class _Bars(_Lines):
    def __init__(self) -> None:
        super().__init__()
        self._bars: Any = None

    def emit(self, record: logging.LogRecord) -> None:
        if not hasattr(record, "progress"):
            super().emit(record)
            return
        from rich import progress
        from rich.console import Console

        title, done, total = record.progress
        if self._bars is None:
            columns = (progress.BarColumn(), progress.MofNCompleteColumn())
            self._bars = progress.Progress(
                "{task.description}",
                *columns,
                progress.TimeElapsedColumn(),
                console=Console(stderr=True),
                transient=True,
            )
            self._bars.add_task(title)
            self._bars.start()
        self._bars.update(self._bars.task_ids[0], description=title, completed=done, total=total)
        if done == total:
            self.close()

    def close(self) -> None:
        if self._bars is not None:
            self._bars.stop()
            self._bars = None


def _concerns_the_survey(record: logging.LogRecord) -> bool:
    """The lines of observations that run at once would be interleaved, so they are not shown."""
    if hasattr(record, "progress"):
        return record.progress[0] == OBSERVATIONS
    return record.levelno >= logging.WARNING or not record.name.startswith("lowcount.core.run")


@contextmanager
def showing_log(command: str) -> Iterator[None]:
    # Prefect's own log, with its tracebacks, still goes to the server, but not to the terminal.
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    handler = _Bars() if sys.stderr.isatty() else _Lines()
    if command == "survey":
        handler.addFilter(_concerns_the_survey)
    log = logging.getLogger("lowcount")
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        handler.close()
