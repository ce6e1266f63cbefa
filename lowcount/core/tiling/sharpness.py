"""What a method's notes say of the PSF that it was given."""

from collections.abc import Iterable, Mapping
from typing import Any


def psf_warnings(notes: Iterable[Mapping[str, Any]]) -> list[str]:
    """From the notes of all tiles and channels, many of which see the same source."""
    most = max((own.get("too_sharp") or 0 for own in notes), default=0)
    if not most:
        return []
    sources = "1 source is" if most == 1 else f"{most} sources are"
    return [
        f"At least {sources} narrower than the PSF, so the PSF is probably too wide. Check its "
        "pixel size and energy, that a FWHM was not given as a sigma, and that hot pixels "
        "are masked"
    ]
