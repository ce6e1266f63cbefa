"""The flow for an archive: a task for each observation that needs work."""

from collections import Counter
from typing import Any

from prefect.utilities.annotations import opaque

from lowcount.core.base.places import Place
from lowcount.core.base.progress import OBSERVATIONS, tracked
from lowcount.core.base.storage import Storage
from lowcount.core.readers.options import ReadOptions
from lowcount.core.run.survey_options import SurveyOptions
from lowcount.core.survey import steps
from lowcount.core.survey.catalogue import Record
from lowcount.flows import artifacts
from lowcount.flows.base import DEFAULT, lowcount_flow, require_lasting, settings_of
from lowcount.flows.observation import denoise, supervise
from lowcount.tasks import steps as tasks

TABLE_ROWS = 200  # of the summary in the UI; the catalogue has all
_TABLE_COLUMNS = ("name", "state", "counts", "score", "score_blur", "seconds", "cause")


@lowcount_flow(name="process-survey")
def process_survey(
    source: str,
    destination: str,
    method: str = DEFAULT.method,
    *,
    options: dict[str, Any] | None = None,
    survey: SurveyOptions | None = None,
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
    """Denoise each observation of an archive that is new, has changed or has failed.

    Args:
        source: A folder, an S3 prefix, a glob or a CSV manifest.
        destination: Path or URL of the folder for the results and the catalogue.
        method: auto, nlpca, nlpca-anscombe, msvst, nlmpf or apc.
        options: The method's own options.
        survey: How many observations to do, and how maps are named.
        psf: The telescope's blur, which adds the map deconvolved: a file, or a Gaussian such as
            FWHM 6 arcsec.
        filter: Keep the events for which this holds, such as PATTERN <= 4.
        exclude: Region file or map of the pixels to leave out.
        read: What to read from each file, and how to put it on a grid.
        seed: Seed of every random choice.
        tile: Planes wider than this many pixels are cut into overlapping tiles.
        validation: Score the method on held-out photons. On by default for auto.
        errors: Add an error map from this many resamples.
        background_scale: Take the background at this multiple, and do not fit its level.
        fill: Also estimate the flux in gaps and excluded holes.
        workers: Threads for each observation. By default one for each processor.
        block_channels: Channels in one task and one stored chunk.
        dask: Address of a Dask scheduler to run the tasks on.
        overwrite: Check every result, and replace those that are damaged or from a namesake.
        credentials: Name of a Secret block that holds AWS_* variables as a JSON object.
        source_storage: How the inputs are reached: anonymous, endpoint, profile or credentials.
        destination_storage: How the destination is reached, likewise.

    Returns:
        The destination.
    """
    require_lasting(destination)
    settings = settings_of(
        source,
        read,
        survey,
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
    places = Place.of(source, settings.source), Place.of(destination, settings.destination)
    agenda = tasks.plan_survey(*places, settings)
    outcomes: list[Record] = []
    records = steps.process_all(agenda, settings.survey.concurrency, denoise, supervise)
    try:
        if agenda.due:
            bar = artifacts.progress_bar(OBSERVATIONS)
            outcomes += tracked(OBSERVATIONS, len(agenda.due), records, bar)
    finally:
        records.close()  # waits for the observations in hand, and begins no other
        catalogue = tasks.conclude_survey(opaque(agenda), opaque(outcomes))  # type: ignore[call-overload]
    _summarise(outcomes, catalogue)
    steps.judge(agenda, outcomes)
    return destination


def _summarise(finished: list[Record], catalogue: list[Record]) -> None:
    states = Counter(record.state for record in catalogue)
    totals = ", ".join(f"{states[state]} {state}" for state in ("done", "failed", "pending"))
    shown = sorted(finished, key=lambda record: record.state != "failed")[:TABLE_ROWS]
    rows = ([getattr(record, column) for column in _TABLE_COLUMNS] for record in shown)
    title = f"{len(finished)} in this run; the catalogue has {totals}"
    artifacts.table("lowcount-survey", title, _TABLE_COLUMNS, rows)
