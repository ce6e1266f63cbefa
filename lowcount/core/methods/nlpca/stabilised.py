"""Counts as the Anscombe variant fits them: near-Gaussian values and their weights."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from lowcount.core.methods import anscombe
from lowcount.core.methods.observation import Floats, Observation

FAINTEST = np.float32(1e-6)  # keeps the ratios below defined where the pilot is 0


def stabilised_layers(observation: Observation, pilot: Floats) -> list[Floats]:
    """Values whose mean is `stabilised_mean(flux)`, then their weights unless all are 1.

    The transform of the counts has mean g(exposure × flux + background). To first order about
    the `pilot` flux that is linear in g(flux), and is solved for it. The weight is the share of
    the information on the flux that exposure and background leave.
    """
    values = anscombe.forward(observation.counts)
    if observation.exposure is None and observation.background is None:
        return [values]
    pilot = np.maximum(pilot, FAINTEST)
    exposure, expected = observation.exposure_or_ones(), observation.expected(pilot)
    slope = exposure * _slope(expected) / _slope(pilot)
    seen = exposure > FAINTEST
    excess = np.divide(values - stabilised_mean(expected), slope, np.zeros_like(slope), where=seen)
    weight = np.divide(exposure**2 * pilot, expected, np.zeros_like(slope), where=seen)
    return [stabilised_mean(pilot) + excess, weight]


def stabilised_mean(mean: Floats) -> Floats:
    """g: the mean of the transform of Poisson counts, which `anscombe.inverse` inverts."""
    means, values, _ = _table()
    bright = 2 * np.sqrt(mean + np.float32(1 / 8))
    return np.where(mean < means[-1], np.interp(mean, means, values), bright).astype(np.float32)


def _slope(mean: Floats) -> Floats:
    means, _, slopes = _table()
    bright = 1 / np.sqrt(mean + np.float32(1 / 8))
    return np.where(mean < means[-1], np.interp(mean, means, slopes), bright).astype(np.float32)


@cache
def _table() -> tuple[NDArray[np.float64], ...]:
    """Means up to 100, beyond which g is 2√(mean + 1/8), with g and its slope at each."""
    values = np.geomspace(2 * np.sqrt(3 / 8), 20, 256).astype(np.float32)
    means = anscombe.inverse(values).astype(np.float64)
    return means, values.astype(np.float64), np.asarray(np.gradient(values, means))
