"""Kinds of place that each get their own blend: plain or detailed; a dip, level or a peak."""

import numpy as np

from lowcount.core.methods.observation import Floats, Observation
from lowcount.core.methods.smoothing import gaussian, per_exposure

DETAIL_SIGMA, DETAIL_WINDOW = 3, 2  # pixels: what is narrower is detail, and its power's mean
DETAIL_KNOTS = np.array([-7, -4, -1], np.float32)  # the log of that power over the noise of a pixel
SURROUND_SIGMA = 8
PEAK_KNOTS = np.array([-1, 0, 1], np.float32)  # the log of the flux over its surroundings'
TINY = np.float32(1e-9)


def memberships(observation: Observation, expected: Floats) -> Floats:
    """Each pixel's share in each region, as `(region, pixel)`. The shares of a pixel sum to 1."""
    exposure = observation.exposure_or_ones()
    source = np.maximum(expected - observation.background_or_zeros(), 0)

    def smoothed(sigma: float) -> Floats:
        if observation.exposure is None:
            return gaussian(source, sigma)
        return exposure * per_exposure(gaussian(source, sigma), gaussian(exposure, sigma))

    power = gaussian((source - smoothed(DETAIL_SIGMA)) ** 2, DETAIL_WINDOW)
    detail = np.log(power / (gaussian(expected, DETAIL_WINDOW) + TINY) + TINY)
    peak = np.log((source + TINY) / (smoothed(SURROUND_SIGMA) + TINY))
    shares = _hats(detail, DETAIL_KNOTS)[:, None] * _hats(peak, PEAK_KNOTS)
    return shares.reshape(-1, expected.size)


def _hats(values: Floats, knots: Floats) -> Floats:
    """The weights that interpolate linearly between equally spaced `knots`."""
    inside = np.clip(values.ravel(), knots[0], knots[-1])
    return np.maximum(1 - np.abs(inside - knots[:, None]) / (knots[1] - knots[0]), 0)
