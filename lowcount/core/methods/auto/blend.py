"""Scoring estimates on photons that they have not seen, and mixing them by that score."""

import numpy as np
from numpy.typing import NDArray

from lowcount.core.methods.observation import Floats

Doubles = NDArray[np.float64]

FLAT_SHARE = 1e-3  # of a flat sky in every prediction, so that no one photon decides a score
STEPS = 100


def held_out_score(expected: Floats, counts: Floats) -> float:
    """The Poisson log-likelihood of `counts` above a flat sky's, in nats a photon."""
    photons = counts.sum(dtype=np.float64)
    if not photons:
        return 0.0
    lit = counts > 0
    ratio = FLAT_SHARE + (1 - FLAT_SHARE) * expected[lit].astype(np.float64) * counts.size / photons
    surplus = (1 - FLAT_SHARE) * (expected.sum(dtype=np.float64) - photons)
    return float((counts[lit] @ np.log(ratio) - surplus) / photons)


def mixture_weights(rates: Floats, totals: Doubles, counts: Floats) -> Doubles:
    """The convex weights of the candidates that make the held-out `counts` most likely.

    `rates` is `(candidate, pixel)` and need hold only the pixels with counts. `totals` is each
    candidate's sum over all pixels.
    """
    weights = np.full(len(rates), 1 / len(rates))
    if not counts.any():
        return weights
    shapes = rates / np.maximum(totals, 1e-30)[:, None] + 1e-30
    for _ in range(STEPS):
        weights *= shapes @ (counts / (weights @ shapes))
        weights /= weights.sum()
    return weights
