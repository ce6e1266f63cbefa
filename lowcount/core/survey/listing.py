"""The observations in a folder, below a prefix or matching a glob, and how each file stands."""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from fsspec.utils import glob_translate

from lowcount.core.base.errors import InputError
from lowcount.core.base.locations import absolute, explained, filesystem, redact, split_member
from lowcount.core.readers.opening import recognised
from lowcount.core.run.survey_options import SurveyOptions
from lowcount.core.store.arrays import sha256
from lowcount.core.store.objects import Objects, to_json
from lowcount.core.survey.catalogue import MARKER
from lowcount.core.survey.entry import Entry
from lowcount.core.survey.pairing import pair

Stamps = dict[str, str | None]
"""For a location, a digest of what its store says of it, which changes when its content does.
None where the store says too little."""

_VERSION_FIELDS = ("ETag", "etag", "generation", "Content-MD5", "mtime", "LastModified")

log = logging.getLogger(__name__)


def list_observations(
    source: str, destination: str, options: SurveyOptions
) -> tuple[list[Entry], Stamps]:
    objects, pattern = _root_and_pattern(absolute(source).rstrip("/"))
    results = f"{Objects.at(destination).location}/"
    files = _files(objects, None if "**" in pattern else pattern.count("/") + 1)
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
    return entries, {f"{objects.location}/{name}": _digest(inputs[name]) for name in whole}


def stamp(location: str) -> str | None:
    """The stamp of one file or Zarr folder, without downloading it."""
    location = split_member(location)[0]
    fs, path = filesystem(location)
    with explained(location):
        details = fs.info(path)
        files = fs.find(path, detail=True) if details["type"] == "directory" else {"": details}
    return _digest(files)


def _root_and_pattern(source: str) -> tuple[Objects, str]:
    """The folder to list, and the glob that names below it must match."""
    objects = Objects.at(source)
    with explained(source):
        if objects.fs.isdir(objects.root) and not source.endswith(".zarr"):
            return objects, "**"
        exists = objects.fs.exists(objects.root)
    magic = None if exists else re.search(r"[*?[]", source)
    if not (exists or magic):
        if _is_in_a_bucket(objects):
            return objects, "**"  # a prefix exists only while it holds something
        raise InputError(f"{objects.name}: no such folder")
    cut = source.rindex("/", 0, magic.start() if magic else None)
    name = source[cut + 1 :]
    return Objects.at(source[:cut] or "/"), name if magic else re.sub(r"[*?[]", r"[\g<0>]", name)


def _is_in_a_bucket(objects: Objects) -> bool:
    with explained(objects.name):
        return "://" in objects.location and objects.fs.exists(objects.root.partition("/")[0])


def _files(objects: Objects, depth: int | None, above: tuple[str, ...] = ()) -> dict[str, Any]:
    """The details of each file. A symbolic link stands for the file or folder that it leads to."""
    # By default a folder that cannot be listed is passed over in silence.
    options = {"on_error": "raise"} if "file" in objects.fs.protocol else {}
    with explained(objects.name):
        found = objects.fs.find(objects.root, depth, withdirs=bool(depth), detail=True, **options)
    files: dict[str, Any] = {}
    above = (*above, os.path.realpath(objects.root))
    for path, details in found.items():
        key = path[len(objects.root) + 1 :]
        if details.get("islink") and objects.fs.exists(path):
            details = objects.fs.info(target := os.path.realpath(path))
            deeper = depth and depth - key.count("/") - 1
            circular = any(f"{folder}/".startswith(f"{target}/") for folder in above)
            if details["type"] == "directory" and deeper != 0 and not circular:
                below = _files(Objects.at(target), deeper, above)
                files |= {f"{key}/{name}": each for name, each in below.items()}
        if details["type"] != "directory" or key.endswith(".zarr"):
            files[key] = details
    return files


def _digest(files: Mapping[str, Any]) -> str | None:
    states = []
    for _, details in sorted(files.items()):
        version = next((details[name] for name in _VERSION_FIELDS if details.get(name)), None)
        if version is None:
            return None
        states.append([details["size"], str(version)])
    return sha256(to_json(states))


def _entry(objects: Objects, name: str, maps: dict[str, list[str]]) -> Entry:
    source = f"{objects.location}/{name}"
    for role, files in maps.items():
        if len(files) > 1:
            fault = f"{' and '.join(files)} both fit as its {role}; set --{role}-pattern"
            return Entry(redact(name), source, fault=f"{redact(source)}: {fault}")
    return Entry(
        redact(name), source, {role: f"{objects.location}/{of[0]}" for role, of in maps.items()}
    )
