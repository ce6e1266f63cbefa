"""The flow for one observation."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from prefect import Task, runtime
from prefect.context import FlowRunContext
from prefect.futures import PrefectFuture, as_completed
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner
from prefect.utilities.annotations import opaque

from lowcount.core.base.errors import InputError, LowcountError, ProcessingError
from lowcount.core.base.locations import explained, redact
from lowcount.core.base.progress import tracked
from lowcount.core.base.storage import Storage
from lowcount.core.base.threads import cores
from lowcount.core.readers.options import ReadOptions
from lowcount.core.run.commit import withdrawing
from lowcount.core.run.execution import Execution
from lowcount.core.run.request import Request
from lowcount.core.run.work import Step
from lowcount.core.run.workspace import Run, TakenOver
from lowcount.flows import artifacts, events
from lowcount.flows.base import DEFAULT, lowcount_flow, require_lasting, settings_of
from lowcount.flows.server.connection import is_embedded
from lowcount.tasks import steps as tasks

MOST_TASKS = 250  # in a stage; a Prefect flow slows down near 2,000 in all
TASKS_FOR_A_THREAD = 8  # at least, so that the threads end a stage together
USUAL_STEPS = 8  # in a task, which is as often as a long stage should show progress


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
    psf: str | None = None,
    filter: str | None = None,
    exclude: str | None = None,
    read: ReadOptions | None = None,
    seed: int = DEFAULT.seed,
    tile: int = DEFAULT.tile,
    validation: bool | None = None,
    errors: int = DEFAULT.errors,
    background_scale: float | None = None,
    fill: bool = False,
    workers: int | None = None,
    block_channels: int | None = None,
    dask: str | None = None,
    overwrite: bool = False,
    credentials: str | None = None,
    source_storage: Storage | None = None,
    destination_storage: Storage | None = None,
) -> str:
    """Denoise one photon-count image, cube or event list. A rerun does only what is missing.

    Args:
        source: Path or URL of the observation.
        destination: Path or URL of the result: a Zarr folder, or a name that ends in .fits.
        method: auto, nlpca, nlpca-anscombe, msvst, nlmpf or apc.
        options: The method's own options.
        exposure: Exposure map.
        background: Map of the expected background counts.
        mask: Map that is 0 where pixels are to be ignored, or a region file of those to keep.
        psf: The telescope's blur, which adds the map deconvolved: a file, or a Gaussian such as
            FWHM 6 arcsec.
        filter: Keep the events for which this holds, such as PATTERN <= 4.
        exclude: Region file or map of the pixels to leave out.
        read: What to read from the file, and how to put it on a grid.
        seed: Seed of every random choice.
        tile: Planes wider than this many pixels are cut into overlapping tiles.
        validation: Score the method on held-out photons. On by default for auto.
        errors: Add an error map from this many resamples.
        background_scale: Take the background at this multiple, and do not fit its level.
        fill: Also estimate the flux in gaps and excluded holes.
        workers: Threads to work with. By default one for each processor.
        block_channels: Channels in one task and one stored chunk.
        dask: Address of a Dask scheduler to run the tasks on.
        overwrite: Replace a different result that lowcount wrote.
        credentials: Name of a Secret block that holds AWS_* variables as a JSON object.
        source_storage: How the inputs are reached: anonymous, endpoint, profile or credentials.
        destination_storage: How the destination is reached, likewise.

    Returns:
        The destination.
    """
    with events.reporting_failure(source):
        require_lasting(destination)
        settings = settings_of(
            source,
            read,
            exposure=exposure,
            background=background,
            mask=mask,
            storage=(source_storage, destination_storage),
            credentials=credentials,
            method=method,
            options=options,
            psf=psf,
            filter=filter,
            exclude=exclude,
            seed=seed,
            tile=tile,
            validation=validation,
            errors=errors,
            background_scale=background_scale,
            fill=fill,
            workers=workers,
            block_channels=block_channels,
            dask=dask,
            overwrite=overwrite,
        )
        _denoise(Request.of(source, destination, settings))
    return destination


def _denoise(request: Request) -> None:
    with task_runner(request.execution) as runner:
        if run := tasks.ingest(request):
            carry_out(runner, request, run)


def carry_out(runner: TaskRunner[Any], request: Request, run: Run) -> None:
    """All that follows the start of a run."""
    with withdrawing(run):
        for stage in tasks.pending(run):
            finished = _fan_out(runner, request, run, stage.steps)
            bar = artifacts.progress_bar(stage.title)
            list(tracked(stage.title, len(stage.steps), finished, bar))
        artifacts.result(request.destination.name, tasks.commit_result(run))


@contextmanager
def task_runner(execution: Execution) -> Iterator[TaskRunner[Any]]:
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


def submit(
    runner: TaskRunner[Any], task: Task[..., Any], label: str, **values: Any
) -> PrefectFuture[Any]:
    # Opaque, or Prefect would search and copy each value. Dask would make that a plain tuple.
    if isinstance(runner, ThreadPoolTaskRunner):
        values = {name: opaque(value) for name, value in values.items()}
    return runner.submit(task, {"label": label, **values})


def _threads_of(runner: TaskRunner[Any]) -> int:
    """How many threads a step may spread over. A cluster has already shared out its processors."""
    is_local = isinstance(runner, ThreadPoolTaskRunner)
    return min(cores(), getattr(runner, "_max_workers", 1)) if is_local else 1


def _steps_in_a_task(steps: int, runner: TaskRunner[Any], threads: int) -> int:
    """A task costs the client and the server some 50 ms, and a step of a cube may take no more."""
    least = -(-steps // MOST_TASKS)
    if not isinstance(runner, ThreadPoolTaskRunner):  # whose number of workers is not known
        return least
    return max(least, min(steps // (TASKS_FOR_A_THREAD * threads), USUAL_STEPS))


def _fan_out(
    runner: TaskRunner[Any], request: Request, run: Run, steps: list[Step]
) -> Iterator[None]:
    """Yield once for each step that ends, and raise at the first that has failed for good."""
    assert request.recipe is not None
    workers = request.execution.workers or _threads_of(runner)
    size, futures = _steps_in_a_task(len(steps), runner, workers), []
    for first in range(0, len(steps), size):
        batch = steps[first : first + size]
        label = batch[0].label(request.recipe.method)
        label += f" and {len(batch) - 1} more" * (len(batch) > 1)
        futures.append(submit(runner, tasks.perform, label, run=run, steps=batch, workers=workers))
    try:
        for future in as_completed(futures):
            yield from [None] * future.result()
    except LowcountError as error:
        if not request.execution.dask or not run.is_held():
            raise
        cause = "it must be on storage that they share" if isinstance(error, TakenOver) else error
        kind = InputError if isinstance(error, InputError) else ProcessingError
        verb = "cannot see" if kind is InputError else "failed at"
        raise kind(f"a Dask worker {verb} the destination {request.destination}: {cause}") from None
