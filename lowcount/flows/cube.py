"""The flow for one observation."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from prefect import runtime
from prefect.context import FlowRunContext
from prefect.futures import as_completed
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from lowcount.core.base.errors import InputError
from lowcount.core.base.locations import explained, redact
from lowcount.core.base.progress import tracked
from lowcount.core.base.threads import cores
from lowcount.core.readers.options import ReadOptions
from lowcount.core.run.execution import Execution
from lowcount.core.run.request import Request
from lowcount.core.run.work import Step
from lowcount.core.run.workspace import Run
from lowcount.flows import artifacts, events
from lowcount.flows.base import DEFAULT, lowcount_flow, settings_of
from lowcount.flows.credentials import credentials_from
from lowcount.flows.server.connection import is_embedded
from lowcount.tasks import steps as tasks

MOST_TASKS = 250  # in a stage; a Prefect flow slows down near 2,000 in all


def _run_name() -> str:
    return redact(runtime.flow_run.parameters["source"]).rstrip("/").rpartition("/")[2]


@lowcount_flow(
    name="denoise-cube",
    flow_run_name=_run_name,
    task_runner=ThreadPoolTaskRunner(max_workers=cores()),
)
def denoise_cube(
    source: str,
    destination: str,
    method: str = DEFAULT.method,
    *,
    options: dict[str, Any] | None = None,
    exposure: str | None = None,
    background: str | None = None,
    mask: str | None = None,
    read: ReadOptions | None = None,
    seed: int = DEFAULT.seed,
    tile: int = DEFAULT.tile,
    validation: bool | None = None,
    errors: int = DEFAULT.errors,
    workers: int | None = None,
    block_channels: int | None = None,
    dask: str | None = None,
    overwrite: bool = False,
    credentials: str | None = None,
) -> str:
    """Denoise one photon-count image, cube or event list. A rerun does only what is missing.

    Args:
        source: Path or URL of the observation.
        destination: Path or URL of the result: a Zarr folder, or a name that ends in .fits.
        method: auto, nlpca, nlpca-anscombe, msvst, nlmpf or apc.
        options: The method's own options.
        exposure: Exposure map on the grid of the counts.
        background: Map of the expected background counts.
        mask: Map that is 0 where pixels are to be ignored.
        read: What to read from the file, and how to put it on a grid.
        seed: Seed of every random choice.
        tile: Planes wider than this many pixels are cut into overlapping tiles.
        validation: Score the method on held-out photons. On by default for auto.
        errors: Add an error map from this many resamples.
        workers: Threads to work with. By default one for each processor.
        block_channels: Channels in one task and one stored chunk.
        dask: Address of a Dask scheduler to run the tasks on.
        overwrite: Replace a different result that lowcount wrote.
        credentials: Name of a Secret block that holds AWS_* variables as a JSON object.

    Returns:
        The destination.
    """
    settings = settings_of(locals())
    with events.reporting_failure(source), credentials_from(credentials):
        _denoise(Request.of(source, destination, settings))
    return destination


def _denoise(request: Request) -> None:
    with _task_runner(request.execution) as runner:
        run = tasks.ingest(request)
        if run is None:
            return
        for stage in tasks.pending(run):
            finished = tracked(stage.title, len(stage.steps), _fan_out(runner, run, stage.steps))
            list(artifacts.progress(stage.title, len(stage.steps), finished))
    artifacts.facts({"result": redact(request.destination)} | tasks.commit_result(run))


def parameters_of(request: Request) -> dict[str, Any]:
    """The flow's parameters for `request`."""
    return {
        "source": request.source,
        "destination": request.destination,
        "read": request.read,
        **dict(request.recipe or {}),
        **dict(request.execution),
    }


@contextmanager
def _task_runner(execution: Execution) -> Iterator[TaskRunner[Any]]:
    if execution.dask:
        with explained(execution.dask), _dask_runner(execution.dask) as cluster:
            cluster.client  # noqa: B018  connects, before anything is written
            yield cluster
    elif execution.workers:
        with ThreadPoolTaskRunner[Any](max_workers=execution.workers) as threads:
            yield threads
    else:  # the flow's own, which `with_options` may have set
        context = FlowRunContext.get()
        assert context is not None
        yield context.task_runner


def _dask_runner(address: str) -> Any:
    if is_embedded():
        raise InputError("dask: the workers need a Prefect server; set PREFECT_API_URL")
    try:
        from prefect_dask import DaskTaskRunner
    except ImportError:
        raise InputError("dask: install lowcount with its `dask` extra") from None
    return DaskTaskRunner(address=address)


def _fan_out(runner: TaskRunner[Any], run: Run, steps: list[Step]) -> Iterator[None]:
    """Yield once for each step that ends, and raise at the first that has failed for good."""
    size = -(-len(steps) // MOST_TASKS)
    futures = [
        runner.submit(tasks.perform, {"run": run, "steps": steps[first : first + size]})
        for first in range(0, len(steps), size)
    ]
    for future in as_completed(futures):
        yield from [None] * future.result()
