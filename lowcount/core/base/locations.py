"""Paths and fsspec URLs: opening them, naming them without secrets, and explaining failures."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lowcount.core.base.errors import InputError, LowcountError, ProcessingError

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

Location = str | os.PathLike[str]

_HALF_URL = re.compile(r"(s3|gs|gcs|az|abfs|https?):/")
_MEMBER = re.compile(r"(.+)(\[[^\[\]/]+\])")
_S3_URL = re.compile(r"s3a?://[\w.-]+(/[^/]+)*/*")
# Faults of a path, which no retry mends.
_LASTING = (errno.EEXIST, errno.ELOOP, errno.ENAMETOOLONG, errno.EROFS)
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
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
    if is_url(text):
        return text
    if _HALF_URL.match(text):
        raise InputError(f"{text}: a URL needs two slashes after its colon")
    try:
        path = Path(os.path.expanduser(text)).absolute()  # noqa: PTH111  leaves an unknown ~name
    except FileNotFoundError:
        raise InputError(f"{text}: the current folder has been deleted") from None
    if ".." in path.parts:  # after a symbolic link, that is not the folder before it in the text
        depth = len(path.parts) - path.parts[::-1].index("..")
        path = Path(os.path.realpath(Path(*path.parts[:depth])), *path.parts[depth:])
    return str(path)


def split_member(location: str) -> tuple[str, str]:
    """The file of `FILE[NAME]`, and `[NAME]`, which picks an HDU or a variable and may be empty."""
    parts = _MEMBER.fullmatch(location)
    if parts and (is_url(location) or not os.path.exists(absolute(location))):  # noqa: PTH110
        return parts[1], parts[2]
    return location, ""


def same_place(first: Location, second: Location) -> bool:
    def place(location: Location) -> tuple[object, str]:
        fs, path = filesystem(location)
        return fs.protocol, os.path.realpath(path) if "file" in fs.protocol else path.rstrip("/")

    return place(first) == place(second)


def redact(text: Location) -> str:
    """`text` without the passwords and query strings of the URLs in it, and valid as UTF-8."""
    plain = _QUERY.sub(r"\1", _USER_INFO.sub("", os.fspath(text)))
    return plain.encode(errors="backslashreplace").decode()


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
    if text.startswith(("s3:", "s3a:")) and not _S3_URL.fullmatch(text):
        raise InputError(f"{redact(text)}: is not of the form s3://bucket/key")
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
        if isinstance(error, OSError) and error.errno in _LASTING:
            raise InputError(f"{name}: {str(error.strerror).lower()}") from None
        if isinstance(error, OSError) and error.errno in _NO_ROOM:
            cause = f"{str(error.strerror).lower()}, there or in the temporary folder (TMPDIR)"
        if isinstance(error, OSError) or type(error).__module__.startswith(("botocore", "aio")):
            # Without the original, whose traceback would show a signed URL in Prefect's log.
            raise ProcessingError(f"{name}: {cause}") from None
        raise
