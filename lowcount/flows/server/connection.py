"""Finding the Prefect server for a flow: the one that is configured, or else an embedded one."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import httpx
from prefect.settings import (
    PREFECT_API_URL,
    PREFECT_CLIENT_MAX_RETRIES,
    get_current_settings,
    temporary_settings,
)

from lowcount.core.base.errors import ProcessingError, ServerLost
from lowcount.core.base.locations import cause_of, redact
from lowcount.flows.server.process import SERVER

# Prefect waits 2, 4, 8 … seconds between the tries of a request, and a run makes several requests
# on its way out. With its own five retries, a run takes minutes to notice that the server is gone.
CLIENT_RETRIES = 3

_lock = threading.Lock()

log = logging.getLogger(__name__)


class ServerError(ProcessingError):
    """Prefect's server refused a request."""


def is_embedded() -> bool:
    """Whether flows started now would run on the embedded server."""
    return PREFECT_API_URL.value() in (None, "", SERVER.url)


def _embedded_url() -> str:
    with _lock:
        if not SERVER.url:
            log.info("Starting an embedded Prefect server; --direct does without")
            SERVER.launch(get_current_settings().to_environment_variables(exclude_unset=True))
        return SERVER.wait()


@contextmanager
def some_server() -> Iterator[None]:
    """Point Prefect at the embedded server, unless it has another."""
    updates: dict[Any, str] = {} if PREFECT_API_URL.value() else {PREFECT_API_URL: _embedded_url()}
    with temporary_settings(updates, set_defaults={PREFECT_CLIENT_MAX_RETRIES: CLIENT_RETRIES}):
        try:
            yield
        except Exception as error:
            if not isinstance(failure := error.__cause__ or error, httpx.HTTPError):
                raise
            cause = cause_of(failure).partition(" Response:")[0]
            kind = ServerLost if isinstance(failure, httpx.TransportError) else ServerError
            raise kind(
                f"the Prefect server at {redact(PREFECT_API_URL.value())} failed ({cause}); "
                "check PREFECT_API_URL and run the same command again, or use --direct"
            ) from None
