"""What all of lowcount's flows do besides their work."""

import os
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

from prefect import Flow

from lowcount.core.base.locations import redact
from lowcount.core.run.settings import MODELS, Settings
from lowcount.core.tiling.recipe import Recipe
from lowcount.flows.server.connection import some_server

P = ParamSpec("P")
R = TypeVar("R")

DEFAULT = Recipe()


class LowcountFlow(Flow[P, R]):
    """A flow that takes Paths, finds a server, and records its parameters without secrets."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with some_server():
            return super().__call__(
                *map(_text, args), **{name: _text(value) for name, value in kwargs.items()}
            )

    def serialize_parameters(self, parameters: dict[str, Any]) -> dict[str, Any]:
        return _redacted(super().serialize_parameters(parameters))

    def with_options(self, **options: Any) -> "LowcountFlow[P, R]":
        copy = super().with_options(**options)
        copy.__class__ = LowcountFlow  # Prefect always returns a plain Flow
        return copy  # type: ignore[return-value]


def lowcount_flow(**options: Any) -> Callable[[Callable[P, R]], LowcountFlow[P, R]]:
    """Prefect's `flow` decorator for lowcount's flows, whose results are in the store."""
    return lambda function: LowcountFlow(function, persist_result=False, **options)


def settings_of(parameters: Mapping[str, Any]) -> Settings:
    """The settings among a flow's parameters, with those in `read` unpacked."""
    names = {name for model in MODELS for name in model.model_fields}
    given = {name: parameters[name] for name in names if parameters.get(name) is not None}
    return dict(parameters["read"] or {}) | given


def _text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _redacted(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _redacted(item) for key, item in value.items()}
    return redact(value) if isinstance(value, str) else value
