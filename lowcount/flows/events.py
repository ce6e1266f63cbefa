"""The Prefect event that automations can act on."""

from collections.abc import Iterator
from contextlib import contextmanager

from prefect.events import emit_event

from lowcount.core.base.locations import cause_of, redact

FAILED = "lowcount.observation.failed"


def report_failure(source: str, cause: str) -> None:
    source = redact(source)
    name = source.rstrip("/").rpartition("/")[2] or "observation"
    resource = {
        "prefect.resource.id": f"lowcount.observation.{name}",
        "prefect.resource.name": name,
    }
    emit_event(FAILED, resource, payload={"source": source, "cause": cause})


@contextmanager
def reporting_failure(source: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        report_failure(source, cause_of(error))
        raise
