"""Keeping single photons from showing as sources in the narrow candidates."""

from dataclasses import replace

import numpy as np

from lowcount.core.methods.observation import Floats, Observation
from lowcount.core.methods.smoothing import gaussian, gaussian_peak

# Simulated fields lose about the same with a reach of 1 to 1.4, and with 0 to 0.5 for the least.
REACH = 1.2  # widths of the candidate, of the Gaussian that weighs a photon's neighbours
LEAST_COMPANY = 0.3  # in photons of its own pixel; with one more than this it counts in full


def without_lone_photons(observation: Observation, expected: Floats, sigma: float) -> Observation:
    """Spread the photons that have no other within about `sigma` as `expected` would place them."""
    counts, peak = observation.counts, gaussian_peak(REACH * sigma)
    company = gaussian(counts, REACH * sigma) / peak - 1
    lone = counts * np.clip(1 + LEAST_COMPANY - company, 0, 1)
    # A photon is lone where no other falls into the Gaussian's area, which is 1 / peak.
    spread = expected * np.exp(-expected / peak)
    if not (total := spread.sum(dtype=np.float64)):
        return observation
    spread = (spread * (lone.sum(dtype=np.float64) / total)).astype(np.float32)
    return replace(observation, counts=counts - lone + spread)
