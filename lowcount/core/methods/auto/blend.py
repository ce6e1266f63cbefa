"""Mixing estimates by how they predict photons that they have not seen."""

import numpy as np
from numpy.typing import NDArray

from lowcount.core.methods.observation import Floats

Doubles = NDArray[np.float64]

STEPS = 100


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
