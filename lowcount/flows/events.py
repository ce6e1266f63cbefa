"""The Prefect event that automations can act on."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from prefect.events import emit_event

from lowcount.core.base.locations import cause_of, redact

FAILED = "lowcount.observation.failed"

_is_reported = ContextVar("is_reported", default=False)


def _report(source: str, cause: str) -> None:
    source = redact(source)
    name = source.rstrip("/").rpartition("/")[2] or "observation"
    resource = {
        "prefect.resource.id": f"lowcount.observation.{name}",
        "prefect.resource.name": name,
    }
    emit_event(FAILED, resource, payload={"source": source, "cause": cause})


@contextmanager
def reporting_failure(source: str) -> Iterator[None]:
    """Emit the event if the block fails. Of nested blocks, only the outermost does."""
    is_nested, token = _is_reported.get(), _is_reported.set(True)
    try:
        yield
    except Exception as error:
        if not is_nested:
            _report(source, cause_of(error))
        raise
    finally:
        _is_reported.reset(token)
