"""The driver that runs the steps in this process, without Prefect."""

import logging
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from lowcount.core.base.errors import InputError, ProcessingError, ServerLost
from lowcount.core.base.places import Location
from lowcount.core.base.progress import OBSERVATIONS, tracked
from lowcount.core.base.workers import in_workers
from lowcount.core.run.commit import commit, withdrawing
from lowcount.core.run.execution import RETRY_DELAYS
from lowcount.core.run.request import Request
from lowcount.core.run.settings import Settings
from lowcount.core.run.stack import DESCRIBING, PLACING, describe, discarding, place, unplaced
from lowcount.core.run.stack_request import StackRequest
from lowcount.core.run.start import prepare_stack, start
from lowcount.core.run.work import pending, perform
from lowcount.core.run.workspace import Run

ResultT = TypeVar("ResultT")

log = logging.getLogger(__name__)


def run_direct(request: Request, flow_run_id: str | None = None) -> dict[str, Any] | None:
    """Return the result's provenance, or None if it was already done."""
    if request.execution.dask:
        raise InputError("--direct runs in this process, so it cannot use dask")
    run = _stacked(request) if isinstance(request, StackRequest) else _retried(start, request)
    if run is None:
        return None
    with withdrawing(run):
        for stage in _retried(pending, run):
            _each(stage.title, partial(perform, run), stage.steps, request)
        return _retried(commit, run, flow_run_id)


def _stacked(request: StackRequest) -> Run | None:
    fields = _each(DESCRIBING, describe, request.members, request)
    if (stack := _retried(prepare_stack, request, fields)) is None:
        return None
    with discarding(stack):
        _each(PLACING, place, _retried(unplaced, stack), request)
        return _retried(start, request, stack)


def _each(
    title: str, step: Callable[[Any], ResultT], items: Sequence[Any], request: Request
) -> list[ResultT]:
    work = in_workers(partial(_retried, step), items, request.execution.workers)
    return list(tracked(title, len(items), work))


def survey_direct(source: Location, destination: Location, settings: Settings) -> None:
    from lowcount.core.survey import steps
    from lowcount.core.survey.agenda import plan_survey

    agenda = _retried(plan_survey, source, destination, settings)
    outcomes: list[Any] = []
    records = steps.process_all(agenda, settings.survey.concurrency, run_direct)
    try:
        outcomes += tracked(OBSERVATIONS, len(agenda.due), records)
    finally:
        _retried(steps.conclude, agenda, outcomes)
    steps.judge(agenda, outcomes)


def _retried(step: Callable[..., ResultT], *arguments: Any) -> ResultT:
    for delay in RETRY_DELAYS:
        try:
            return step(*arguments)
        except ServerLost:
            raise
        except ProcessingError as error:
            log.warning("%s; trying again in %g s", error, delay)
            time.sleep(delay)
    return step(*arguments)
