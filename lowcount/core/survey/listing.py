"""The observations in a folder, below a prefix or matching a glob, and how each file stands."""

import logging
import os
import re
from collections import defaultdict
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from fsspec.utils import glob_translate

from lowcount.core.base.errors import InputError
from lowcount.core.base.locations import redact
from lowcount.core.base.places import Place
from lowcount.core.base.store_keys import PRIVATE
from lowcount.core.readers.opening import recognised
from lowcount.core.run.survey_options import SurveyOptions
from lowcount.core.store.objects import LocalObjects, Objects
from lowcount.core.store.stamps import Stamp
from lowcount.core.survey.catalogue import MARKER
from lowcount.core.survey.entry import Entry
from lowcount.core.survey.pairing import pair

log = logging.getLogger(__name__)


def list_observations(
    source: Place, destination: Place, options: SurveyOptions
) -> tuple[list[Entry], dict[str, Stamp]]:
    """The observations, and the stamps that the listing gave, by URL."""
    objects, pattern = _root_and_pattern(source)
    results = f"{Objects.at(destination).location}/"
    files = _files(objects, "", None if "**" in pattern else pattern.split("/"))
    surveys = tuple(key.removesuffix(MARKER) for key in files if key.endswith(f"/{MARKER}"))
    inputs: dict[str, dict[str, Any]] = defaultdict(dict)
    for key, details in files.items():
        # All that lies in a Zarr folder is one input.
        name = folder[0] if (folder := re.match(r".*?\.zarr(?=/|$)", key)) else key
        hidden = any(part.startswith(".") for part in name.split("/"))
        is_result = name.startswith(surveys) or f"{objects.location}/{name}".startswith(results)
        if recognised(name) and not (hidden or is_result):
            inputs[name][key] = details
    pairing = pair(sorted(inputs), options)
    for name in pairing.unpaired:
        log.warning("%s is named like a map, and belongs to no observation: skipped", name)
    wanted = re.compile(glob_translate(pattern))
    entries = [
        _entry(objects, name, maps)
        for name, maps in pairing.observations.items()
        if wanted.match(name)
    ]
    # A glob's listing is too shallow to see into Zarr folders.
    whole = (name for name in inputs if "**" in pattern or not name.endswith(".zarr"))
    return entries, {f"{objects.location}/{name}": Stamp.of(inputs[name]) for name in whole}


def _root_and_pattern(source: Place) -> tuple[Objects, str]:
    """The folder to list, and the glob that names below it must match."""
    objects, text = Objects.at(source), source.url.rstrip("/")
    details = source.info()
    if details and details["type"] == "directory" and not text.endswith(".zarr"):
        return objects, "**"
    magic = None if details else re.search(r"[*?[]", text)
    cut = text.rindex("/", 0, magic.start() if magic else None)
    name = text[cut + 1 :]
    if details:
        return Objects.at(source.other(text[:cut] or "/")), re.sub(r"[*?[]", r"[\g<0>]", name)
    if magic:
        objects = Objects.at(source.other(text[:cut] or "/"))
    if isinstance(objects, LocalObjects):
        if not objects.place.info():
            raise InputError(f"{objects.name}: no such folder")
    elif not _may_exist(bucket := source.other("/".join(text.split("/")[:3]))):
        raise InputError(f"{bucket}: no such bucket")  # a prefix exists only while it is not empty
    return objects, name if magic else "**"


def _may_exist(bucket: Place) -> bool:
    try:
        return bucket.info() is not None
    except InputError:  # keys that open one prefix may not ask about the whole bucket
        return True


def _files(
    objects: Objects, folder: str, glob: list[str] | None, above: tuple[str, ...] = ()
) -> dict[str, Any]:
    """The details of each file that is at most as deep as `glob`, in the folders that it names.

    A folder that cannot be listed is an error. A symbolic link stands for what it leads to.
    """
    if glob is None and not isinstance(objects, LocalObjects):
        return objects.files(folder)
    files: dict[str, Any] = {}
    above = (*above, os.path.realpath(objects.path(folder)))
    for key, details in objects.entries(folder).items():
        name = key.rpartition("/")[2]
        if details.get("islink") and os.path.exists(objects.path(key)):  # noqa: PTH110
            target = os.path.realpath(objects.path(key))
            if any(Path(each).is_relative_to(target) for each in above):
                continue
            details = Place.of(target).info() or details
        if details["type"] != "directory" or (glob and not glob[1:] and key.endswith(".zarr")):
            files[key] = details
        elif name.startswith("."):
            continue
        elif glob is None or (glob[1:] and (fnmatchcase(name, glob[0]) or name == PRIVATE)):
            files |= _files(objects, key, glob and glob[1:], above)
    return files


def _entry(objects: Objects, name: str, maps: dict[str, list[str]]) -> Entry:
    source = f"{objects.location}/{name}"
    for role, files in maps.items():
        if len(files) > 1:
            fault = f"{' and '.join(files)} both fit as its {role}; set --{role}-pattern"
            return Entry(redact(name), source, fault=f"{redact(source)}: {fault}")
    own = {role: f"{objects.location}/{files[0]}" for role, files in maps.items()}
    return Entry(redact(name), source, own)
