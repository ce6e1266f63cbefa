"""Smoothing whose width follows the counts, and the sharpening of compact sources."""

import numpy as np

from lowcount.core.methods.auto.image.bins import binned, unbinned
from lowcount.core.methods.auto.image.evidence import deviance, kernel_area
from lowcount.core.methods.observation import Floats, Observation
from lowcount.core.methods.smoothing import gaussian

SIGMAS = (1.7, 1.2)  # cells, at each level of the pyramid: steps of √2
FINEST_SIGMAS = (0.85, 0.55)
COARSEST = 12  # cells across the top of the pyramid
ALONE = 9  # a deviance above this is evidence without help from its neighbours
LEAST_RATIO = 0.1  # one correction never dims the flux further
SHARPENINGS = 4
TINY = np.float32(1e-12)


def flat_flux(observation: Observation) -> Floats:
    """The one level that fits the total, or a trace where the background accounts for it all."""
    source = observation.counts.sum(dtype=np.float64)
    source -= observation.background_or_zeros().sum(dtype=np.float64)
    level = max(source, 1e-3) / observation.exposure_or_ones().sum(dtype=np.float64)
    return np.full_like(observation.counts, level)


def adaptive_flux(observation: Observation, window: float, noise: float) -> Floats:
    """Start flat, and take up the residuals at ever finer widths as far as they are significant.

    Their power is a mean over `window` times the width, and is signal where it is above `noise`.
    """
    pyramid = [observation]
    while max(pyramid[-1].counts.shape) > COARSEST:
        pyramid.append(binned(pyramid[-1], 2))
    flux = flat_flux(pyramid[-1])
    for level in reversed(pyramid):
        if level is not pyramid[-1]:
            flux = unbinned(flux, 2, level.counts.shape)
        for sigma in SIGMAS + (FINEST_SIGMAS if level is observation else ()):
            flux = _corrected(level, flux, sigma, window, noise)
    return flux


def sharpened(observation: Observation, flux: Floats, sigma: float) -> Floats:
    """A few steps of Richardson and Lucy from `flux` for a blur `sigma` wide, blurred again.

    Smoothing widens a point source. This draws its photons back in, and holds nothing narrower
    than the blur, so it suits a telescope whose own blur is about as wide.
    """
    exposure = observation.exposure_or_ones()
    seen = gaussian(exposure, sigma)
    sky = flux + TINY
    for _ in range(SHARPENINGS):
        model = observation.expected(gaussian(sky, sigma)) + TINY
        sky *= (gaussian(exposure * observation.counts / model, sigma) + TINY) / (seen + TINY)
    return gaussian(sky, sigma)


def _corrected(
    bins: Observation, flux: Floats, sigma: float, window: float, noise: float
) -> Floats:
    area = kernel_area(sigma, flux.shape)
    counts = gaussian(bins.counts, sigma) * area
    source = gaussian(flux if bins.exposure is None else flux * bins.exposure, sigma) * area
    model = source if bins.background is None else source + gaussian(bins.background, sigma) * area
    power = deviance(counts, model)
    power *= np.where(counts > model, counts / (counts + 0.7), 1)  # a lone photon says little
    signal = np.maximum(np.maximum(gaussian(power, window * sigma) - noise, power / ALONE - 1), 0)
    change = signal / (1 + signal) * (counts - model) / (source + TINY)
    return flux * np.maximum(1 + change, LEAST_RATIO)
