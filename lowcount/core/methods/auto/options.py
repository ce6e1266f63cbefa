"""The options of `auto`. None is needed."""

from typing import Literal

from lowcount.core.base.options import Options


class AutoOptions(Options):
    channels: Literal["shared", "independent"] = "shared"
    """Whether a cube's channels draw on each other, or each is denoised as an image alone."""
