"""The steps of a survey, which the flow and the direct driver share."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from lowcount.core.base.errors import InputError, LowcountError, ProcessingError
from lowcount.core.base.locations import absolute, cause_of, redact
from lowcount.core.base.progress import watching
from lowcount.core.base.store_keys import ROOT
from lowcount.core.base.threads import in_threads
from lowcount.core.readers.options import FILE_OPTIONS
from lowcount.core.run import provenance
from lowcount.core.run.request import Request
from lowcount.core.run.settings import Settings, merge
from lowcount.core.run.survey_options import SurveyOptions
from lowcount.core.store.arrays import sha256
from lowcount.core.store.claim import read_claim
from lowcount.core.store.objects import Objects, to_json
from lowcount.core.store.results import committed_provenance
from lowcount.core.store.seal import TRANSFERS
from lowcount.core.survey.catalogue import CATALOGUE, Catalogue, Record
from lowcount.core.survey.entry import Entry
from lowcount.core.survey.listing import Stamps, list_observations, stamp
from lowcount.core.survey.manifest import is_manifest, read_manifest

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Item:
    """An observation that needs work: its request, or else why it has none."""

    name: str
    source: str
    """Without secrets."""
    request: Request | None = field(default=None, repr=False)
    stamp: str | None = None
    fault: str | None = None
    earlier: Record | None = None


@dataclass(frozen=True)
class Agenda:
    destination: str
    names: frozenset[str]
    """Every observation that the source has now."""
    due: list[Item]
    deferred: list[Item]
    """Due too, but beyond the limit."""


def plan_survey(
    source: str, destination: str, settings: Settings, options: SurveyOptions
) -> Agenda:
    """Find what is new, changed or failed. No input is downloaded for that."""
    # A fault in these settings would fail every observation, so it is raised here.
    overwrite = Request.of(source, destination, settings).execution.overwrite
    catalogue = Catalogue(destination)
    catalogue.check()
    stamps: Stamps = {}
    if is_manifest(source):
        entries = read_manifest(source)
    else:
        entries, stamps = list_observations(source, destination, options)
        named = {role: settings[role] for role in FILE_OPTIONS if settings.get(role)}
        entries = [replace(entry, settings=entry.settings | named) for entry in entries]
    if not entries:
        log.warning("%s: no observation was found there", redact(source))
    records = catalogue.records()

    def look_at(entry: Entry) -> Item | None:
        item = _item(entry, catalogue.objects, settings, stamps)
        earlier = records.get(entry.name)
        unchanged = earlier and earlier.state == "done" and earlier.stamp == item.stamp is not None
        if unchanged and not overwrite and catalogue.objects.exists(f"{entry.name}.zarr/{ROOT}"):
            return None
        return replace(item, earlier=earlier)

    items = [item for item in in_threads(look_at, entries, TRANSFERS) if item]
    # Failures come last, the oldest first, so that under a limit they starve nothing.
    items.sort(key=lambda i: (i.earlier.finished or "") if i.earlier and i.earlier.cause else "")
    due = items[: options.limit]
    log.info("%s: %d observations, %d to do", redact(source), len(entries), len(due))
    catalogue.begin()
    if items:
        catalogue.publish(_with_pending(records, items))
    names = frozenset(entry.name for entry in entries)
    return Agenda(catalogue.objects.location, names, due, items[len(due) :])


def _item(entry: Entry, objects: Objects, settings: Settings, stamps: Stamps) -> Item:
    item = Item(entry.name, redact(absolute(entry.source)) if entry.source else "")
    if entry.fault:
        return replace(item, fault=entry.fault)
    try:
        result = f"{objects.location}/{entry.name}.zarr"
        request = Request.of(entry.source, result, merge(settings, entry.settings))
        files = {role: file for role in FILE_OPTIONS if (file := getattr(request.read, role))}
        files["counts"] = entry.source
        states = {role: stamps.get(file) or stamp(file) for role, file in files.items()}
    except LowcountError as error:
        return replace(item, fault=str(error))
    if None in states.values():
        return replace(item, request=request)
    places = {role: redact(absolute(file)) for role, file in files.items()}
    digest = sha256(to_json([provenance.fingerprint(request, {}), places, states]))
    return replace(item, request=request, stamp=digest)


def process(agenda: Agenda, item: Item, denoise: Callable[[Request], object]) -> Record:
    """Denoise one observation and record what came of it. Its failure stops no other."""
    begun = time.monotonic()
    try:
        if item.request is None:
            raise InputError(item.fault)
        with watching(None):  # the survey's own progress is the one to show
            denoise(_replacing_own_result(item, item.request))
        made = committed_provenance(item.request.destination)
        scores = made.get("scores", {})
        outcome = {
            "state": "done",
            "counts": round(made["counts_in"]),
            "score": _rounded(scores.get("heldout_score")),
            "score_blur": _rounded(scores.get("heldout_score_blur")),
            "result": redact(item.request.destination),
            "stamp": item.stamp,
        }
        log.info("Done %s", item.name)
    except Exception as error:
        outcome = {"state": "failed", "cause": cause_of(error)}
        log.error("Failed %s: %s", item.name, outcome["cause"])
    seconds = round(time.monotonic() - begun, 2)
    finished = provenance.now()
    record = Record.model_validate(
        {"name": item.name, "source": item.source, "seconds": seconds, "finished": finished}
        | {"attempt": item.earlier.attempt + 1 if item.earlier else 1}
        | outcome
    )
    Catalogue(agenda.destination).save(record)
    return record


def _replacing_own_result(item: Item, request: Request) -> Request:
    """Allow a result to be replaced if it came from the same file, and not from a namesake."""
    claim = read_claim(Objects.at(request.destination))
    adopted = item.earlier and item.earlier.state == "done" and item.earlier.source == item.source
    if claim and (claim.source == item.source or adopted):
        return replace(request, execution=request.execution.model_copy(update={"overwrite": True}))
    return request


def conclude(agenda: Agenda) -> list[Record]:
    """Write the catalogue from all records, those of overlapping runs included."""
    catalogue = Catalogue(agenda.destination)
    records = catalogue.records()
    gone = [name for name, r in records.items() if r.state == "failed" and name not in agenda.names]
    catalogue.forget(gone)
    waiting = [i for i in (*agenda.due, *agenda.deferred) if records.get(i.name) == i.earlier]
    rows = _with_pending({n: r for n, r in records.items() if n not in gone}, waiting)
    catalogue.publish(rows)
    return rows


def judge(agenda: Agenda, finished: list[Record]) -> None:
    """Raise if any observation of this run failed."""
    table = f"{redact(agenda.destination)}/{CATALOGUE}"
    if failed := sum(record.state == "failed" for record in finished):
        raise ProcessingError(f"{failed} of {len(finished)} observations failed; see {table}")
    log.info("%d done, %d left for later; see %s", len(finished), len(agenda.deferred), table)


def _with_pending(records: dict[str, Record], items: list[Item]) -> list[Record]:
    waiting = (item for item in items if not (item.earlier and item.earlier.cause))
    pending = {i.name: Record(name=i.name, state="pending", source=i.source) for i in waiting}
    return list((records | pending).values())


def _rounded(score: float | None) -> float | None:
    return None if score is None else round(score, 5)
