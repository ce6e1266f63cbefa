"""The first step: read the input, claim the destination and store the counts."""

import logging
import math
from pathlib import Path

from lowcount._version import __version__
from lowcount.core.base.errors import InputError
from lowcount.core.base.locations import (
    absolute,
    explained,
    is_url,
    redact,
    same_place,
    split_member,
)
from lowcount.core.base.store_keys import NEXT, PRIVATE, ROOT, WORK
from lowcount.core.readers.options import FILE_OPTIONS
from lowcount.core.run import provenance
from lowcount.core.run.ingest import announce, claim_for, ingest, open_request
from lowcount.core.run.request import Request
from lowcount.core.run.workspace import Run, Workspace
from lowcount.core.store.claim import Claim, read_claim, stake
from lowcount.core.store.objects import Objects
from lowcount.core.store.replacement import finish_replacement
from lowcount.core.store.results import exported_fingerprint, is_fits
from lowcount.core.store.seal import find_damage

_QUICK_BYTES = 1 << 25  # a file up to this size is read in about a second
_OTHER = "of another input or other options"
_WAY_OUT = "use --overwrite to replace it"

log = logging.getLogger(__name__)


def start(request: Request) -> Run | None:
    """Begin a run, or join the one under way at the destination. None if it is already done.

    Nothing is written until the whole input has been read and found good.
    """
    fits = absolute(request.destination) if is_fits(request.destination) else None
    objects = Objects.at(f"{fits}.work" if fits else request.destination)
    _refuse_input_as_output(request)
    exported = exported_fingerprint(fits) if fits else None
    holder = _occupant(objects)
    with open_request(request) as source:
        fingerprint = provenance.fingerprint(request, {i.role: i.sha256 for i in source.inputs})
        if exported == fingerprint:
            log.info("Already done: %s", redact(request.destination))
            return None
        if fits and exported and not request.execution.overwrite:
            raise InputError(f"{redact(fits)}: holds the result {_OTHER}; {_WAY_OUT}")
        if holder is None:
            holder = stake(objects, claim_for(request, source, fingerprint))
        else:
            finish_replacement(objects)
            holder = read_claim(objects) or holder
        run = Run(objects.location, holder.id, fingerprint, fits=fits)
        if conflict := _conflict(objects, holder, fingerprint, request.execution.overwrite):
            if not request.execution.overwrite:
                raise InputError(f"{objects.name}: {conflict}; {_WAY_OUT}")
            stage = f"{NEXT}/{fingerprint[:32]}-{__version__}"
            staged = objects.below(stage)
            holder = read_claim(staged) or stake(staged, claim_for(request, source, fingerprint))
            run = Run(objects.location, holder.id, fingerprint, stage, fits)
        elif objects.exists(ROOT) and not fits:
            objects.clear(WORK)  # in case the run was killed just after its commit
            log.info("Already done: %s", objects.name)
            return None
        announce(holder)
        if not run.is_finished():
            with run.unless_finished():
                ingest(source, Workspace(run))
    return run


def check(request: Request) -> None:
    """Raise now for the faults that are quick to find, which spares the wait for a server."""
    _refuse_input_as_output(request)
    if is_fits(request.destination):
        exported_fingerprint(request.destination)
    else:
        _occupant(Objects.at(request.destination))
    if not any(is_url(file) or _size(file) > _QUICK_BYTES for file in _files(request)):
        readers = logging.getLogger("lowcount.core.readers")
        readers.setLevel(logging.ERROR)  # the run itself will give their warnings
        try:
            with open_request(request):
                pass
        finally:
            readers.setLevel(logging.NOTSET)


def _files(request: Request) -> list[str]:
    named = [request.source, *filter(None, (getattr(request.read, n) for n in FILE_OPTIONS))]
    return [split_member(file)[0] for file in named]


def _refuse_input_as_output(request: Request) -> None:
    if any(same_place(file, request.destination) for file in _files(request)):
        raise InputError(f"{redact(request.destination)}: is an input; choose another output")


def _size(file: str) -> float:
    path = Path(absolute(file))
    with explained(file):
        return math.inf if path.is_dir() else path.stat().st_size if path.exists() else 0


def _occupant(objects: Objects) -> Claim | None:
    """The claim on a destination, or None if it is free. Anything else there is refused."""
    # Listed first: a run that starts meanwhile writes its claim before anything else.
    other = objects.any_key(outside=PRIVATE)
    claim = read_claim(objects)
    if claim is None and other is not None:
        what = f"holds {other}" if other else "is a file"
        raise InputError(
            f"{objects.name}: {what}, which lowcount did not write and will not replace; "
            "choose a new or empty folder"
        )
    return claim


def _conflict(objects: Objects, holder: Claim, fingerprint: str, overwrite: bool) -> str | None:
    """Why this run cannot take what the destination holds for its own."""
    finished = objects.exists(ROOT)
    if holder.fingerprint != fingerprint:
        state = "the result" if finished else "an unfinished run"
        return f"holds {state} {_OTHER}"
    if (version := holder.versions["lowcount"]) != __version__ and (overwrite or not finished):
        return f"was begun by lowcount {version}, whose numbers may differ"
    if finished and overwrite and find_damage(objects)[1]:
        return "is damaged"
    return None
