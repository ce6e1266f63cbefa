"""The driver that runs the steps in this process, without Prefect."""

import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from lowcount.core.base.errors import InputError, ProcessingError
from lowcount.core.base.places import Location
from lowcount.core.base.progress import OBSERVATIONS, tracked
from lowcount.core.base.threads import in_threads
from lowcount.core.run.commit import commit, withdrawing
from lowcount.core.run.execution import RETRY_DELAYS
from lowcount.core.run.request import Request
from lowcount.core.run.settings import Settings
from lowcount.core.run.start import start
from lowcount.core.run.work import pending, perform

ResultT = TypeVar("ResultT")

log = logging.getLogger(__name__)


def run_direct(request: Request) -> None:
    if request.execution.dask:
        raise InputError("--direct runs in this process, so it cannot use dask")
    run = _retried(start, request)
    if run is None:
        return
    with withdrawing(run):
        for stage in _retried(pending, run):
            step = partial(_retried, perform, run)
            work = in_threads(step, stage.steps, request.execution.workers)
            list(tracked(stage.title, len(stage.steps), work))
        _retried(commit, run)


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
        except ProcessingError as error:
            log.warning("%s; trying again in %g s", error, delay)
            time.sleep(delay)
    return step(*arguments)
