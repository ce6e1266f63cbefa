"""One observation of a survey, as one task run that bears its name.

A subflow with a task for each step costs a second, several times the work on a small image.
"""

import time
from contextlib import suppress

from prefect import runtime

from lowcount.core.api.direct import run_direct
from lowcount.core.base.progress import watching
from lowcount.core.run.request import Request
from lowcount.core.run.stack_request import StackRequest
from lowcount.core.survey.agenda import Item
from lowcount.core.survey.steps import Attempt, Outcome
from lowcount.flows import artifacts, events
from lowcount.flows.base import parameters_of
from lowcount.flows.cube import denoise_cube
from lowcount.flows.server.connection import ServerError, some_server
from lowcount.flows.stack import stack_observations, stack_parameters
from lowcount.tasks import steps as tasks

SERVER_RETRIES = 2
TABLE_SECONDS = 5.0  # an observation that takes this long gets a table of its stages


def supervise(item: Item, attempt: Attempt) -> Outcome:
    with events.reporting_failure(item.source):
        return tasks.observation(item.name, attempt)


def denoise(request: Request) -> None:
    work = in_a_subflow if request.execution.dask else in_this_task
    # A server on SQLite may refuse a request while others write. The file is not at fault.
    for _ in range(SERVER_RETRIES):
        with suppress(ServerError):
            return work(request)
    return work(request)


def in_this_task(request: Request) -> None:
    begun = time.monotonic()
    with some_server(), watching(artifacts.bars_of_long_stages()):
        made = run_direct(request, runtime.flow_run.id)
        # The table costs as much as a small image does, whose summary is in its log too.
        if made and time.monotonic() - begun >= TABLE_SECONDS:
            artifacts.result(request.destination.name, made)


def in_a_subflow(request: Request) -> None:
    """On a cluster each step is a task, and those of all observations are too many for one flow."""
    if isinstance(request, StackRequest):
        stack_observations(**stack_parameters(request))
    else:
        denoise_cube(**parameters_of(request))
