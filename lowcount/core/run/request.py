"""One observation, where its result goes, and all options."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from lowcount.core.base.locations import redact
from lowcount.core.readers.options import ReadOptions
from lowcount.core.run.execution import Execution
from lowcount.core.run.settings import sort_settings
from lowcount.core.tiling.recipe import Recipe


@dataclass(frozen=True)
class Request:
    source: str = field(repr=False)  # any of these three may hold a signed URL
    destination: str = field(repr=False)
    read: ReadOptions = field(repr=False)
    recipe: Recipe | None
    """None to ingest the counts without denoising them."""
    execution: Execution

    @classmethod
    def of(cls, source: str, destination: str, settings: Mapping[str, Any]) -> "Request":
        """The request to denoise `source`, with every setting checked."""
        read, recipe, execution = sort_settings(settings, redact(source))
        return cls(source, destination, read, recipe.resolved(), execution)
