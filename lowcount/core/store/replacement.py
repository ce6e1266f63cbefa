"""Putting a finished result in the place of another, on stores that cannot rename a folder.

The new result is built below the old one, which stays readable. Then the old one is copied aside,
the new one is copied in, and only then is anything deleted. Each part can be repeated, so whichever
run next finds the marker finishes the job.
"""

import json

from lowcount.core.base.errors import ProcessingError
from lowcount.core.base.store_keys import (
    CHECKSUMS,
    CLAIM,
    PREVIOUS,
    PRIVATE,
    REPLACEMENT,
    ROOT,
    WORK,
)
from lowcount.core.base.threads import in_threads
from lowcount.core.store.arrays import sha256
from lowcount.core.store.claim import read_claim
from lowcount.core.store.objects import Objects, to_json
from lowcount.core.store.seal import TRANSFERS


def replace_with(objects: Objects, stage: str) -> None:
    """Make the finished result in the folder `stage` of `objects` the result of `objects`."""
    while objects.exists(f"{stage}/{ROOT}"):
        marker = {"stage": stage, "old": _own_keys(objects)}
        objects.create(REPLACEMENT, to_json(marker))
        finish_replacement(objects)  # ours, or first the one of a run that got in before us


def finish_replacement(objects: Objects) -> None:
    """Complete the replacement that was begun here, if there is one."""
    marker = objects.read_json(REPLACEMENT)
    if marker is None:
        return
    stage, old = marker["stage"], marker["old"]
    listing, root = objects.read(f"{stage}/{CHECKSUMS}"), objects.read(f"{stage}/{ROOT}")
    if listing and root and objects.read(ROOT) != root:
        checksums = json.loads(listing) | {CHECKSUMS: sha256(listing)}
        if objects.exists(ROOT) and not objects.exists(f"{PREVIOUS}/{ROOT}"):
            list(in_threads(lambda key: objects.copy(key, f"{PREVIOUS}/{key}"), old, TRANSFERS))
            objects.copy(ROOT, f"{PREVIOUS}/{ROOT}")
        if objects.read(ROOT) not in (None, root):  # a twin may have finished meanwhile
            objects.remove([ROOT])

        def move_in(key: str) -> None:
            if objects.copy(f"{stage}/{key}", key):
                return
            if sha256(objects.read(key) or b"") != checksums[key]:  # else a twin run has moved it
                raise ProcessingError(
                    f"{objects.name}: {key} of the new result is missing; "
                    f"the old result is in {PREVIOUS}"
                )

        move_in(CLAIM)  # first, since it stops any run that still works on the old result
        list(in_threads(move_in, checksums, TRANSFERS))
        objects.remove(key for key in old if key not in checksums)
        for name in {key.split("/")[0] for key in old} - {key.split("/")[0] for key in checksums}:
            if not objects.list_keys(name):
                objects.clear(name)
        objects.replace(ROOT, root)
    for folder in (stage, PREVIOUS):
        objects.remove([f"{folder}/{ROOT}"])
        objects.clear(folder)
    objects.clear(WORK)
    objects.remove([REPLACEMENT])


def discard(objects: Objects) -> None:
    """Delete what lowcount wrote here."""
    claim = read_claim(objects)
    objects.remove([ROOT])
    for name in [*(claim.variables if claim else ()), PRIVATE]:
        objects.clear(name)
    if not objects.list_keys():
        objects.clear("")


def _own_keys(objects: Objects) -> list[str]:
    """What lowcount wrote of the present result. Whatever else lies in the folder stays."""
    claim = read_claim(objects)
    names = [] if claim is None else claim.variables
    keys = [key for name in names for key in objects.list_keys(name)]
    return [CLAIM, CHECKSUMS, *keys]
