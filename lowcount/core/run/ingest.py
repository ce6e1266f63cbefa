"""From an opened input to the claim that describes its run, and to its stored counts."""

import logging
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from lowcount.core.base.errors import InputError
from lowcount.core.readers.opening import open_source
from lowcount.core.readers.options import FILE_OPTIONS
from lowcount.core.readers.source import Source
from lowcount.core.run import provenance
from lowcount.core.run.request import Request
from lowcount.core.run.slabs import layer_chunks, slabs, take_census
from lowcount.core.run.spool import spooled
from lowcount.core.run.workspace import Workspace
from lowcount.core.store.arrays import Checksums, Metadata, array_metadata
from lowcount.core.store.claim import Claim
from lowcount.core.store.layout import DIMENSIONS, variable_attributes
from lowcount.core.tiling.plan import Plan
from lowcount.core.tiling.tiles import method_of, plan_for

INGEST = "ingest"

log = logging.getLogger(__name__)


@contextmanager
def open_request(request: Request) -> Iterator[Source]:
    whole = request.recipe is None or request.recipe.takes_counts
    with (
        open_source(request.source, request.read, whole=whole) as opened,
        spooled(opened) as source,
    ):
        yield source


def claim_for(request: Request, source: Source, fingerprint: str) -> Claim:
    recipe, description = request.recipe, source.description
    shape, place = description.shape, request.source
    chunks = layer_chunks(shape, recipe)
    plan = Plan(shape, chunks, 0)
    if recipe:
        plan = plan_for(recipe, shape, request.execution.block_channels)
    census, counts_type = take_census(source, chunks, recipe)
    if not census.exposure_total:
        raise InputError(f"{place}: no pixel was observed: all are blank, masked or unexposed")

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
        maps += ["flux"] * ("exposure" in arrays or recipe.fill) + ["error"] * bool(recipe.errors)
        arrays |= {name: metadata(name, np.float32, plan.chunks) for name in maps}
    read = request.read.model_dump(mode="json")
    read |= {name: place.other(read[name]).record for name in FILE_OPTIONS if read[name]}
    return Claim(
        id=uuid.uuid4().hex,
        fingerprint=fingerprint,
        versions=provenance.versions(),
        started=provenance.now(),
        source=place.record,
        inputs=source.inputs,
        read=read,
        recipe=recipe,
        description=description,
        census=census,
        plan=plan,
        arrays=arrays,
    )


def announce(claim: Claim) -> None:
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


def ingest(source: Source, workspace: Workspace) -> None:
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
