"""The names and attributes of what a stored dataset holds."""

import json
from typing import Any

from numpy.typing import NDArray

from lowcount.core.readers.source import PSF_PLANE, Description

DIMENSIONS = ("channel", "y", "x")
LAYERS = ("counts", "exposure", "background", "mask")

_MAPS = {
    "counts": ("photon counts", "count"),
    "intensity": ("expected counts", "count"),
    "background": ("expected background counts", "count"),
    "error": ("resampling error of the expected counts", "count"),
    "exposure": ("exposure", None),
    "flux": ("expected counts above the scaled background, per exposure", None),
    "deconvolved": ("the sky before the PSF blurs it, per exposure", None),
    "deconvolved_error": ("resampling error of the deconvolved sky, per exposure", None),
    "psf": ("share of a point's light in each pixel", None),
    "mask": ("true where observed", None),
    "significance": ("significance in standard deviations", None),
}
DIAGNOSTICS = {
    "counts_in": ("counts in observed pixels", "count"),
    "counts_out": ("sum of the intensity", "count"),
    "background_scale": ("factor on the background, as fitted or fixed", None),
    "seconds": ("time taken to denoise the channel", "s"),
    "heldout_counts": ("photons held out for validation", "count"),
    "heldout_score": ("log-likelihood above a flat sky, in nats per held-out photon", None),
    "heldout_score_blur": ("the same score for a Gaussian blur", None),
    "residual_bias": ("held-out minus predicted total, in standard deviations", None),
    "residual_dispersion": ("variance of held-out residuals over the Poisson variance", None),
}


def format_of(description: Description) -> int:
    """The oldest that holds it. A reader of format 1 would take channels and cells for an image."""
    return 2 if description.sphere else 1


def variable_attributes(name: str, description: Description) -> dict[str, Any]:
    long_name, units = (_MAPS | DIAGNOSTICS)[name]
    if name == "exposure":
        units = description.exposure_unit
    elif name in ("flux", "deconvolved", "deconvolved_error"):
        # An exposure of unknown unit is taken as a pure number, and the attribute says so.
        units = f"count / ({description.exposure_unit})" if description.exposure_unit else "count"
        long_name += "" if description.exposure_unit else " as given, which has no unit"
    return {"long_name": long_name} | ({"units": units} if units else {})


def stored_psf(psf: NDArray[Any], channels: int) -> tuple[tuple[str, ...], NDArray[Any]]:
    """The dimensions and values of the variable. Like a map, one for all has no channels."""
    return (("channel", *PSF_PLANE), psf) if len(psf) == channels else (PSF_PLANE, psf[0])


def dataset_attributes(description: Description) -> dict[str, Any]:
    attributes: dict[str, Any] = {"wcs": description.wcs} if description.wcs else {}
    if description.sphere and description.sphere.frame:
        attributes["frame"] = description.sphere.frame
    if description.keywords:
        attributes["keywords"] = json.dumps(dict(description.keywords))  # text suits netCDF too
    return attributes
