"""Paths and fsspec URLs: opening them, naming them without secrets, and explaining failures."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lowcount.core.errors import InputError, LowcountError, ProcessingError

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

Location = str | os.PathLike[str]

_USER_INFO = re.compile(r"(?<=://)[^/@\s]*@|(?<=://)[^/:@\s]+:(?!\d+/)[^@\s]*@")
# Outside HTTP a lone question mark belongs to a name or a pattern.
_QUERY = re.compile(
    r"(https?://[^\s?]*|://[^\s?]*(?=\?[^\s'\"/]*=))\?[^\s'\"]*?(?=(\[\w+\])?[:;,]?([\s'\"]|$))"
)


def is_url(location: Location) -> bool:
    return "://" in os.fspath(location)


def absolute(location: Location) -> str:
    """The location in a form that means the same from any folder."""
    text = os.fspath(location)
    return text if is_url(text) else os.path.abspath(Path(text).expanduser())  # noqa: PTH100


def redact(text: Location) -> str:
    """`text` without the passwords and query strings of the URLs in it."""
    return _QUERY.sub(r"\1", _USER_INFO.sub("", os.fspath(text)))


def cause_of(error: BaseException) -> str:
    """A failure in one line without secrets, with its type unless it is one that we explain."""
    kind = "" if isinstance(error, LowcountError) else f"{type(error).__name__}: "
    return redact(kind + " ".join(str(error).split()))


def filesystem(location: Location) -> tuple["AbstractFileSystem", str]:
    """The file system that holds `location`, and the path within it."""
    import fsspec

    text = absolute(location)
    if not is_url(text):
        return fsspec.filesystem("file"), text
    if text.startswith("s3") and _USER_INFO.search(text):
        raise InputError(f"{redact(text)}: put keys in AWS_* variables, not in the URL")
    # A cached listing misses the keys that other writers add.
    options: dict[str, Any] = {"use_listings_cache": False}
    try:
        return fsspec.core.url_to_fs(text, **options)
    except (ValueError, ImportError) as error:
        raise InputError(f"{redact(location)}: {redact(str(error))}") from None


@contextmanager
def explained(location: Location) -> Iterator[None]:
    """Turn a failure to reach `location` into a short error that names it and the cause."""
    try:
        yield
    except LowcountError:
        raise
    except Exception as error:
        name, cause = redact(location), redact(str(error)) or type(error).__name__
        kind = type(error).__name__
        if isinstance(error, FileNotFoundError):
            what = "bucket" if "bucket" in cause.lower() and is_url(location) else "file"
            raise InputError(f"{name}: no such {what}") from None
        refused = isinstance(error, PermissionError) or getattr(error, "status", 0) in (401, 403)
        if refused and is_url(location):
            raise InputError(f"{name}: access denied ({cause}); check the credentials") from None
        if kind in {"NoCredentialsError", "PartialCredentialsError"}:
            raise InputError(
                f"{name}: no credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
            ) from None
        if isinstance(error, PermissionError | IsADirectoryError | NotADirectoryError):
            raise InputError(f"{name}: {(error.strerror or cause).lower()}") from None
        if isinstance(error, OSError) or type(error).__module__.startswith(("botocore", "aio")):
            # Without the original, whose traceback would show a signed URL in Prefect's log.
            raise ProcessingError(f"{name}: {cause}") from None
        raise
