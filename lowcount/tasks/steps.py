"""The steps as tasks. They pass locations and indices, never arrays."""

import logging
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from prefect import Task, runtime
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas import State
from prefect.context import FlowRunContext, TaskRunContext
from prefect.logging.handlers import APILogHandler
from prefect.settings import PREFECT_API_URL

from lowcount.core.base.errors import ProcessingError, ServerLost
from lowcount.core.base.places import Place
from lowcount.core.base.workers import with_workers
from lowcount.core.run import commit, start, work
from lowcount.core.run.execution import RETRY_DELAYS
from lowcount.core.run.request import Request
from lowcount.core.run.settings import Settings
from lowcount.core.run.workspace import Run
from lowcount.core.survey import agenda
from lowcount.core.survey import steps as survey
from lowcount.core.survey.catalogue import Record
from lowcount.tasks import LAST_TASK_RUNS

P = ParamSpec("P")
R = TypeVar("R")

log = logging.getLogger(__name__)


class _RunLog(APILogHandler):
    """Sends lowcount's log to the Prefect run in which it is written."""

    def emit(self, record: logging.LogRecord) -> None:
        if FlowRunContext.get() or TaskRunContext.get():
            super().emit(record)


_package_log = logging.getLogger("lowcount")
_package_log.addHandler(_RunLog(logging.INFO))
_package_log.setLevel(_package_log.level or logging.INFO)


def _worth_retrying(task: Any, task_run: Any, state: State[Any]) -> bool:
    if isinstance(state.data, ProcessingError) and not isinstance(state.data, ServerLost):
        log.warning("%s; trying again", state.data)
        return True
    return False


def _noting_its_end(function: Callable[P, R]) -> Callable[P, R]:
    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return function(*args, **kwargs)
        finally:
            LAST_TASK_RUNS[PREFECT_API_URL.value()] = runtime.task_run.id

    return call


def step(
    name: str, run_name: str | None = None, delays: Sequence[float] = RETRY_DELAYS
) -> Callable[[Callable[P, R]], Task[P, R]]:
    """A task that is retried when it loses the store. The store is its only cache."""
    return lambda function: Task(
        _noting_its_end(function),
        name=name,
        task_run_name=run_name or name,
        retries=len(delays),
        retry_delay_seconds=list(delays) or None,
        retry_condition_fn=_worth_retrying,
        cache_policy=NO_CACHE,
        persist_result=False,
    )


@step("ingest")
def ingest(request: Request) -> Run | None:
    return start.start(request)


@step("plan")
def pending(run: Run) -> list[work.Stage]:
    return work.pending(run)


@step("work", "{label}")
def perform(run: Run, steps: list[work.Step], label: str, workers: int) -> int:
    with with_workers(workers):
        for one in steps:
            work.perform(run, one)
    return len(steps)


@step("commit")
def commit_result(run: Run) -> dict[str, Any]:
    return commit.commit(run, runtime.flow_run.id)


@step("find observations")
def plan_survey(source: Place, destination: Place, settings: Settings) -> agenda.Agenda:
    return agenda.plan_survey(source, destination, settings)


@step("observation", "{name}", delays=())  # its steps are retried one by one
def observation(name: str, attempt: survey.Attempt) -> survey.Outcome:
    return attempt()


@step("write catalogue")
def conclude_survey(planned: agenda.Agenda, outcomes: list[Record]) -> list[Record]:
    return survey.conclude(planned, outcomes)
