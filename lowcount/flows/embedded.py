"""The Prefect server that runs beside this process when no other is configured.

Prefect's own temporary server outlives a killed parent, gives up on a slow first start, races
with other first starts on the database, and is stopped before the last logs have reached it.
"""

import atexit
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import httpx
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

from lowcount.core.errors import ProcessingError
from lowcount.core.locations import cause_of, redact

_FLUSH_SECONDS = 10  # the longest that the last logs and events may delay the exit

log = logging.getLogger(__name__)


class ServerError(ProcessingError):
    """Prefect's server did not answer, or refused."""


class _Server:
    def __init__(self) -> None:
        log.info("Starting an embedded Prefect server; --direct does without")
        settings = get_current_settings()
        self._errors = TemporaryFile()  # noqa: SIM115  closed by `stop`
        self._url: str | None = None
        self._process = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("embedded_server.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            env=os.environ | settings.to_environment_variables(exclude_unset=True),
            start_new_session=True,  # so that Ctrl-C leaves it up to record the interruption
        )
        atexit.register(self.stop)

    def url(self) -> str:
        """Wait until the server answers."""
        assert self._process.stdout is not None
        self._url = self._url or self._process.stdout.readline().decode().strip()
        if not self._url:
            self._errors.seek(0)
            cause = self._errors.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise ProcessingError(
                f"the embedded Prefect server did not start: {cause}; "
                "set PREFECT_HOME to a new folder, or use --direct"
            )
        return self._url

    def stop(self) -> None:
        if self._url:
            from prefect.events.worker import EventsWorker
            from prefect.logging.handlers import APILogWorker

            APILogWorker.drain_all(_FLUSH_SECONDS)
            EventsWorker.drain_all(_FLUSH_SECONDS)
        else:
            self._process.kill()
        self._process.communicate()  # closes its standard input, which ends it
        self._errors.close()


_lock = threading.Lock()
_server: _Server | None = None


def is_embedded() -> bool:
    """Whether flows started now would run on the embedded server."""
    url = PREFECT_API_URL.value()
    return not url or (_server is not None and url == _server._url)


def launch() -> _Server | None:
    """Start the embedded server if it will be needed, and do not wait for it."""
    global _server
    if PREFECT_API_URL.value():
        return None
    with _lock:
        _server = _server or _Server()
        return _server


@contextmanager
def some_server() -> Iterator[None]:
    """Point Prefect at the embedded server, unless it has another."""
    server = launch()
    with _lock:
        updates: dict[Any, str] = {PREFECT_API_URL: server.url()} if server else {}
    with temporary_settings(updates):
        try:
            yield
        except Exception as error:
            if not isinstance(failure := error.__cause__ or error, httpx.HTTPError):
                raise
            cause = cause_of(failure).partition(" Response:")[0]
            raise ServerError(
                f"the Prefect server at {redact(PREFECT_API_URL.value())} failed ({cause}); "
                "check PREFECT_API_URL, or use --direct"
            ) from None
