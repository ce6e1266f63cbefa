"""The work of a survey once it is planned, which the flow and the direct driver share."""

import logging
import time
from collections.abc import Callable, Generator
from dataclasses import replace
from functools import partial
from typing import Any

from lowcount._version import __version__
from lowcount.core.base.errors import InputError, LowcountError, ProcessingError, ServerLost
from lowcount.core.base.locations import cause_of
from lowcount.core.base.progress import watching
from lowcount.core.base.threads import in_threads
from lowcount.core.run import provenance
from lowcount.core.run.request import Request
from lowcount.core.run.stack import inputs_of
from lowcount.core.run.stack_request import fingerprint_of
from lowcount.core.store.claim import read_claim
from lowcount.core.store.objects import Objects
from lowcount.core.store.results import finished, read_provenance
from lowcount.core.store.stamps import Stamp, stamp
from lowcount.core.survey.agenda import Agenda, Item, is_settled, receipts, with_pending
from lowcount.core.survey.catalogue import CATALOGUE, Catalogue, Record, Trial

Outcome = dict[str, Any] | None
"""The fields of a done observation's record, or None if its files are being written."""
Attempt = Callable[[], Outcome]

_CHANGING = "Left %s to the next run: it is still changing"

log = logging.getLogger(__name__)


def process_all(
    agenda: Agenda,
    concurrency: int,
    denoise: Callable[[Request], object],
    supervise: Callable[[Item, Attempt], Outcome] = lambda item, attempt: attempt(),
) -> Generator[Record, None, None]:
    """Denoise what is due, and yield what came of each. The failure of one stops no other.

    `supervise` makes each attempt, and so sees every failure that is recorded.
    """

    def work(item: Item) -> Record:
        attempt = partial(_attempt, agenda, item, denoise)
        with watching(None):  # the survey's own progress is the one to show
            return _process(agenda, item, partial(supervise, item, attempt))

    # Those that were in work when the process died run alone, which shows the guilty one.
    suspects = [item for item in agenda.due if item.trial and not item.fault]
    others = [item for item in agenda.due if item.fault or not item.trial]
    yield from in_threads(work, others, concurrency)
    yield from map(work, suspects)


def _pending(item: Item) -> Record:
    return Record(name=item.name, state="pending", source=item.source)


def _process(agenda: Agenda, item: Item, attempt: Attempt) -> Record:
    begun, pending = time.monotonic(), _pending(item)
    before = item.earlier or pending
    try:
        outcome = attempt()
    except BaseException as error:
        if isinstance(error, ServerLost) or not isinstance(error, Exception):  # as on Ctrl-C
            _save(agenda, before)  # it is not the observation's fault
            raise
        outcome = {"state": "failed", "cause": cause_of(error)}
        outcome["trial"] = item.trial if item.fault else None
        log.error("Failed %s: %s", item.name, outcome["cause"])
    if outcome is None:
        _save(agenda, before)
        return pending
    times = {"seconds": round(time.monotonic() - begun, 2), "finished": provenance.now()}
    record = pending.model_copy(update=outcome | times | {"attempt": before.attempt + 1})
    _save(agenda, record)
    return record


def _attempt(agenda: Agenda, item: Item, denoise: Callable[[Request], object]) -> Outcome:
    request = item.request
    if item.fault or request is None:
        raise InputError(item.fault)
    stamps = _stamps(request)  # again, since the plan may be hours old
    if not (item.is_current or is_settled(stamps, agenda.settle)):
        log.info(_CHANGING, item.name)
        return None
    number, done = (item.trial.number, receipts(request)) if item.trial else (0, None)
    trial = Trial(stamp=item.stamp, number=number + 1, receipts=done)
    _save(agenda, (item.earlier or _pending(item)).model_copy(update={"trial": trial}))
    try:
        denoise(_replacing_own_result(item, request))
    except LowcountError as error:
        if isinstance(error, ServerLost) or _stamps(request) == stamps:
            raise
    if _stamps(request) != stamps:
        log.info(_CHANGING, item.name)
        return None
    made = read_provenance(request.destination)
    contents = {file["role"]: file["sha256"] for file in made["inputs"]}
    if made["fingerprint"] != fingerprint_of(request, contents):
        raise ProcessingError(f"{request.destination}: another run has replaced the result")
    log.info("Done %s", item.name)
    scores = made.get("scores", {})
    return {
        "state": "done",
        "counts": round(made["counts_in"]),
        "score": _rounded(scores.get("heldout_score")),
        "score_blur": _rounded(scores.get("heldout_score_blur")),
        "result": request.destination.record,
        "stamp": item.stamp,
        "fingerprint": made["fingerprint"],
    }


def _stamps(request: Request) -> list[Stamp]:
    files = (file for file in request.files.values() if not file.is_http)
    return [found for file in files if (found := stamp(file))]


def _save(agenda: Agenda, record: Record) -> None:
    try:
        Catalogue(agenda.destination).save(record)
    except LowcountError as error:  # `conclude` tries again
        log.warning("The record of %s could not be written yet: %s", record.name, error)


def _replacing_own_result(item: Item, request: Request) -> Request:
    """Allow a result to be replaced if it came from the same file, and not from a namesake."""
    objects = Objects.at(request.destination)
    claim = read_claim(objects)
    adopted = item.earlier and item.earlier.state == "done" and item.earlier.source == item.source
    if request.execution.overwrite or not (claim and (claim.source == item.source or adopted)):
        return request
    if (made := finished(objects)) and made.version != __version__:
        # An earlier version's result of the same content stays done, which `overwrite` would undo.
        contents = {file.role: file.sha256 for file in inputs_of(request)}
        if made.fingerprint == fingerprint_of(request, contents):
            return request
    return replace(request, execution=request.execution.model_copy(update={"overwrite": True}))


def conclude(agenda: Agenda, outcomes: list[Record]) -> list[Record]:
    """Write the catalogue from all records, those of overlapping runs included."""
    catalogue = Catalogue(agenda.destination)
    records = catalogue.records()

    def attempt(name: str) -> int:
        return records[name].attempt if name in records else 0

    unsaved = {each.name: each for each in outcomes if each.attempt > attempt(each.name)}
    records |= unsaved
    gone = [name for name, r in records.items() if r.state != "done" and name not in agenda.names]
    waiting = [
        item
        for item in (*agenda.due, *agenda.deferred)
        if attempt(item.name) == (item.earlier.attempt if item.earlier else 0)
    ]
    rows = with_pending({n: r for n, r in records.items() if n not in gone}, waiting)
    catalogue.publish(rows)
    catalogue.forget(gone)
    for record in unsaved.values():
        catalogue.save(record)
    return rows


def judge(agenda: Agenda, outcomes: list[Record]) -> None:
    """Raise if any observation of this run failed."""
    table = (agenda.destination / CATALOGUE).record
    states = [record.state for record in outcomes]
    if failed := states.count("failed"):
        raise ProcessingError(f"{failed} of {len(states)} observations failed; see {table}")
    left = len(agenda.deferred) + states.count("pending")
    log.info("%d done, %d left for later; see %s", states.count("done"), left, table)


def _rounded(score: float | None) -> float | None:
    return None if score is None else round(score, 5)
