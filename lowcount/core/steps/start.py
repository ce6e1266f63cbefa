"""The first step: read the input, claim the destination and store the counts."""

import logging
import math
import uuid
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

from lowcount._version import __version__
from lowcount.core import provenance
from lowcount.core.errors import InputError
from lowcount.core.locations import absolute, explained, is_url, redact, same_place, split_member
from lowcount.core.plan import Plan
from lowcount.core.readers.opening import open_source
from lowcount.core.readers.options import FILE_OPTIONS
from lowcount.core.readers.source import Source
from lowcount.core.recipe import Recipe
from lowcount.core.request import Request
from lowcount.core.results import exported_fingerprint, is_fits
from lowcount.core.slabs import slabs, take_census
from lowcount.core.steps.workspace import Run, Workspace
from lowcount.core.store.arrays import Checksums, Metadata, array_metadata
from lowcount.core.store.claim import Claim, read_claim, stake
from lowcount.core.store.layout import DIMENSIONS, NEXT, PRIVATE, ROOT, WORK, variable_attributes
from lowcount.core.store.objects import Objects
from lowcount.core.store.replacement import finish_replacement
from lowcount.core.store.seal import find_damage
from lowcount.core.tiles import method_of, plan_for

INGEST = "ingest"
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
            holder = stake(objects, _claim(request, source, fingerprint))
        else:
            finish_replacement(objects)
            holder = read_claim(objects) or holder
        run = Run(objects.location, holder.id, fingerprint, fits=fits)
        if conflict := _conflict(objects, holder, fingerprint, request.execution.overwrite):
            if not request.execution.overwrite:
                raise InputError(f"{objects.name}: {conflict}; {_WAY_OUT}")
            stage = f"{NEXT}/{fingerprint[:32]}-{__version__}"
            staged = objects.below(stage)
            holder = read_claim(staged) or stake(staged, _claim(request, source, fingerprint))
            run = Run(objects.location, holder.id, fingerprint, stage, fits)
        elif objects.exists(ROOT) and not fits:
            objects.clear(WORK)  # in case the run was killed just after its commit
            log.info("Already done: %s", objects.name)
            return None
        _announce(holder)
        if not run.is_finished():
            with run.unless_finished():
                _ingest(source, Workspace(run))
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


def open_request(request: Request) -> AbstractContextManager[Source]:
    whole = True
    if request.recipe:
        method, options = method_of(request.recipe)
        whole = method.takes_counts(options)
    return open_source(request.source, request.read, whole=whole)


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


def _claim(request: Request, source: Source, fingerprint: str) -> Claim:
    recipe, description = request.recipe, source.description
    shape = description.shape
    stored = Plan.make(shape, tile=(recipe or Recipe()).tile)
    # Strips arrive plane by plane, so a chunk spans channels only where it spans the plane.
    chunks = stored.chunks if len(stored.tiles) == 1 else (1, *stored.chunks[1:])
    plan = plan_for(recipe, shape, request.execution.block_channels) if recipe else stored
    census, counts_type = take_census(source, chunks)
    if not census.exposure_total:
        raise InputError(
            f"{redact(request.source)}: no pixel was observed: all are blank, masked or unexposed"
        )

    def metadata(name: str, dtype: Any, chunks: tuple[int, ...], axes: int = 3) -> Metadata:
        attributes = variable_attributes(name, description)
        return array_metadata(shape[-axes:], chunks[-axes:], dtype, DIMENSIONS[-axes:], attributes)

    types = {"counts": counts_type, "mask": np.bool_}
    arrays = {
        name: metadata(
            name, types.get(name, np.float32), chunks, 3 if layer.channels == shape[0] else 2
        )
        for name, layer in source.layers.items()
    }
    if recipe:
        method, options = method_of(recipe)
        maps = ["intensity", *method.maps(options)]
        maps += ["flux"] * ("exposure" in arrays) + ["error"] * bool(recipe.errors)
        arrays |= {name: metadata(name, np.float32, plan.chunks) for name in maps}
    read = request.read.model_dump(mode="json")
    read |= {name: redact(absolute(read[name])) for name in FILE_OPTIONS if read[name]}
    return Claim(
        id=uuid.uuid4().hex,
        fingerprint=fingerprint,
        versions=provenance.versions(),
        started=provenance.now(),
        source=redact(absolute(request.source)),
        inputs=source.inputs,
        read=read,
        recipe=recipe,
        description=description,
        census=census,
        plan=plan,
        arrays=arrays,
    )


def _announce(claim: Claim) -> None:
    channels, height, width = claim.description.shape
    log.info(
        "Read %s: %s counts in %d %s of %d × %d pixels",
        claim.source,
        f"{claim.census.counts + claim.census.unobserved_counts:,.0f}",
        channels,
        "channel" if channels == 1 else "channels",
        width,
        height,
    )
    for reason, number in provenance.left_out(claim).items():
        log.info("Left out %s: %s", f"{number:,}", reason)
    background = claim.census.background
    if background - claim.census.counts > max(5 * math.sqrt(background), 0.02 * background):
        log.warning(
            "The background alone sums to %s counts, more than were observed; "
            "it must be in counts for each pixel of each channel",
            f"{background:,.0f}",
        )


def _ingest(source: Source, workspace: Workspace) -> None:
    if workspace.receipt(INGEST) is not None and workspace.is_sound(INGEST):
        return
    shape, checksums = workspace.plan.shape, Checksums()
    for name, layer in source.layers.items():
        array = workspace.array(name)
        for (channel, row), values in slabs(layer, shape, (1, *array.chunks)[-3:]):
            if len(array.chunks) == 3:
                checksums |= array.write((channel, row, 0), values)
            else:
                checksums |= array.write((row, 0), values[0])
    workspace.sign(INGEST, {"chunks": checksums})
