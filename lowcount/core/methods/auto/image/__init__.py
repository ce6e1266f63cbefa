"""One image: the blend of estimates that best predicts held-out photons."""

import numpy as np
from scipy.ndimage import gaussian_filter

from lowcount.core.methods.auto.blend import held_out_score, mixture_weights
from lowcount.core.methods.interface import Estimate, Seed
from lowcount.core.methods.observation import Floats, Observation

HALO = 48
KEEP = 0.8
SIGMAS = (0.7, 1.4, 2.8, 5.6, 16)


def denoise_image(observation: Observation, seed: Seed, *, quick: bool = False) -> Estimate:
    """The intensity behind one `(y, x)` image. `quick` leaves out the costly candidates."""
    sigmas = SIGMAS[1::2] if quick else SIGMAS
    train, test = observation.thin(KEEP, seed.rng())
    scale = np.float32((1 - KEEP) / KEEP)
    trials = np.stack([_smoothed(train, sigma) * scale for sigma in sigmas])
    lit = test.counts > 0
    weights = mixture_weights(trials[:, lit], trials.sum(axis=(1, 2)), test.counts[lit])
    blend = sum(w * _smoothed(observation, s) for w, s in zip(weights, sigmas, strict=True))
    notes = {
        "weights": {
            f"gaussian {s}": round(float(w), 3) for s, w in zip(sigmas, weights, strict=True)
        },
        "scores": {
            f"gaussian {s}": round(held_out_score(trial, test.counts), 4)
            for s, trial in zip(sigmas, trials, strict=True)
        },
    }
    return Estimate(
        np.maximum(blend, observation.background_or_zeros()).astype(np.float32), notes=notes
    )


def _smoothed(observation: Observation, sigma: float) -> Floats:
    source = gaussian_filter(observation.counts - observation.background_or_zeros(), sigma)
    return observation.keep_counts(
        source / (gaussian_filter(observation.exposure_or_ones(), sigma) + 1e-20)
    )
