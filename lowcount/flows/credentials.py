"""S3 credentials from a Prefect block. Only the block's name is a flow parameter."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fsspec.config import conf

from lowcount.core.base.errors import InputError

_S3FS_NAMES = {
    "AWS_ACCESS_KEY_ID": "key",
    "AWS_SECRET_ACCESS_KEY": "secret",
    "AWS_SESSION_TOKEN": "token",
    "AWS_ENDPOINT_URL": "endpoint_url",
}


@contextmanager
def credentials_from(block: str | None) -> Iterator[None]:
    """Have this whole process reach S3 with the keys in a Secret block, for the time being."""
    if not block:
        yield
        return
    from prefect.blocks.system import Secret

    try:
        secret: Any = Secret.load(block)
    except ValueError:
        raise InputError(f"credentials: there is no Secret block named {block!r}") from None
    keys = secret.get()
    if not isinstance(keys, dict) or not keys.keys() <= _S3FS_NAMES.keys():
        names = ", ".join(_S3FS_NAMES)
        raise InputError(f"credentials: the block {block!r} must be a JSON object of {names}")
    before = conf.get("s3", {})
    conf["s3"] = before | {_S3FS_NAMES[name]: value for name, value in keys.items()}
    try:
        yield
    finally:
        conf["s3"] = before


def load_block(name: str) -> Any:
    """What the Secret block holds."""
    from prefect.blocks.system import Secret

    try:
        secret: Any = Secret.load(name)
    except ValueError:
        raise InputError(f"credentials: there is no Secret block named {name!r}") from None
    return secret.get()
