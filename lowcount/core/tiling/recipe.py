"""What a run is asked to do."""

from typing import Any, Self

from pydantic import Field

from lowcount.core.base.errors import InputError
from lowcount.core.base.options import Options
from lowcount.core.methods import get_method


class Recipe(Options):
    """With the input, this fixes every number of a result."""

    method: str = "auto"
    """The denoiser; `lowcount methods` lists them."""
    options: dict[str, Any] = Field(default_factory=dict)
    """The method's own options."""
    seed: int = Field(default=0, ge=0)
    """Seed of every random choice."""
    tile: int = Field(default=1024, ge=64)
    """Planes wider than this many pixels are cut into overlapping tiles."""
    validation: bool | None = None
    """Run the method again on 80% of the photons and score it on the rest. On for `auto`."""
    errors: int = Field(default=0, ge=0, le=10_000)
    """Add an `error` map from this many resamples; 20 is a good start."""

    def resolved(self) -> Self:
        """This recipe with the method's options checked and every default written out."""
        method = get_method(self.method)
        options = method.options.parse(self.options, self.method)
        validation = self.method == "auto" if self.validation is None else self.validation
        if (validation or self.errors) and not method.takes_counts(options):
            raise InputError(f"{self.method}: validation and errors need photon counts")
        update = {"options": options.model_dump(mode="json"), "validation": validation}
        return self.model_copy(update=update)
