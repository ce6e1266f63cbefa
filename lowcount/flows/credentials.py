"""Object-store credentials from a Prefect block. Only the block's name is a flow parameter."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import fsspec

from lowcount.core.errors import InputError


@contextmanager
def credentials_from(block: str | None) -> Iterator[None]:
    """Put the variables in a Secret block into this process's environment, for the time being."""
    if not block:
        yield
        return
    from prefect.blocks.system import Secret

    try:
        secret: Any = Secret.load(block)
    except ValueError:
        raise InputError(f"credentials: there is no Secret block named {block!r}") from None
    variables = secret.get()
    if not isinstance(variables, dict) or not all(name.startswith("AWS_") for name in variables):
        raise InputError(f"credentials: the block {block!r} is no JSON object of AWS_* variables")
    before = {name: os.environ.get(name) for name in variables}
    _apply(variables)
    try:
        yield
    finally:
        _apply(before)


def _apply(variables: dict[str, Any]) -> None:
    for name, value in variables.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = str(value)
    fsspec.get_filesystem_class("s3").clear_instance_cache()  # each holds the keys it began with
