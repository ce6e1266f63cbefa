"""Settings by name, as flags, configuration files and manifests give them."""

import codecs
import json
import logging
import posixpath
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lowcount.core.base.errors import InputError
from lowcount.core.base.locations import absolute, explained, filesystem, is_url, redact
from lowcount.core.base.options import Options, unknown
from lowcount.core.methods import get_method
from lowcount.core.readers.options import FILE_OPTIONS, ReadOptions
from lowcount.core.run.execution import Execution
from lowcount.core.run.survey_options import SurveyOptions
from lowcount.core.tiling.recipe import Recipe

Settings = dict[str, Any]
"""The fields of the option models, side by side."""

MODELS: tuple[type[Options], ...] = (ReadOptions, Recipe, Execution, SurveyOptions)
_LARGEST_TEXT = 1 << 28  # bytes; a manifest of a million rows fits
_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

log = logging.getLogger(__name__)


def sort_settings(settings: Mapping[str, Any], owner: str) -> tuple[ReadOptions, Recipe, Execution]:
    """Validate settings and sort them into their models. `owner` starts any message."""
    known = [name for model in MODELS for name in model.model_fields]
    for name in settings:
        if name not in known:
            method = get_method(str(settings.get("method", Recipe().method)))
            if name in method.options.model_fields:
                raise InputError(f"{owner}: {name} is the method's option; put it under [options]")
            raise InputError(f"{owner}: {unknown('setting', name, known)}")
    return (
        ReadOptions.pick(settings, owner),
        Recipe.pick(settings, owner),
        Execution.pick(settings, owner),
    )


def merge(base: Mapping[str, Any], over: Mapping[str, Any]) -> Settings:
    """`base` with `over` on top. Options that were meant for another method are dropped."""
    same_method = "method" not in base or over.get("method", base["method"]) == base["method"]
    options = {**(base.get("options") or {})} if same_method else {}
    return {**base, **over, "options": options | (over.get("options") or {})}


def parse_assignment(text: str) -> tuple[str, Any]:
    """The name and value of `NAME=VALUE`."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals):
        raise InputError(f"{text!r} is not NAME=VALUE")
    if value.lower() in ("none", "null"):
        return name.replace("-", "_"), None
    try:
        return name.replace("-", "_"), json.loads(value)
    except ValueError:
        return name.replace("-", "_"), value


def read_config(location: str) -> Settings:
    """The settings in a TOML file. The files that it names are found from its own folder."""
    name = redact(location)
    try:
        document = tomllib.loads(read_text(location))
    except tomllib.TOMLDecodeError as error:
        hint = "; put a Windows path in single quotes" if "escape" in str(error).lower() else ""
        raise InputError(f"{name}: is not valid TOML: {error}{hint}") from None
    settings = {key.replace("-", "_"): value for key, value in document.items()}
    if len(settings) < len(document):
        raise InputError(f"{name}: gives one setting twice, spelt with - and with _")
    read, recipe, _ = sort_settings(settings, name)
    if "method" in settings:
        try:
            recipe.resolved()
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    return settings | {
        key: beside(location, file) for key in FILE_OPTIONS if (file := getattr(read, key))
    }


def beside(document: str, location: str) -> str:
    """A location that a document names, with a relative one taken from the document's folder."""
    if is_url(location) or location.startswith("~") or Path(location).is_absolute():
        return location
    if not is_url(document):
        return absolute(Path(absolute(document)).parent / location)
    scheme, _, path = redact(document).partition("://")
    return f"{scheme}://{posixpath.normpath(posixpath.join(posixpath.dirname(path), location))}"


def read_text(location: str, fallback: str | None = None) -> str:
    """A text file as editors and spreadsheets save it: UTF-8, -16 or -32, with any line ends.

    One that is none of these is read in the encoding `fallback`, with a warning.
    """
    fs, path = filesystem(location)
    with explained(location), fs.open(path) as file:
        data = file.read(_LARGEST_TEXT + 1)
    if len(data) > _LARGEST_TEXT:
        raise InputError(f"{redact(location)}: is too large to be a text file of settings")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:  # UTF-16 without a mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        fault = f"{redact(location)}: line {line} is not UTF-8 or UTF-16 text"
        if not fallback or encoding != "utf-8-sig":
            raise InputError(f"{fault}; save the file as UTF-8") from None
        log.warning("%s; reading the file as %s", fault, fallback)
        text = data.decode(fallback, errors="replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
