"""The weights of the candidates in each region, from the likelihood of held-out photons."""

from typing import NamedTuple

import numpy as np

from lowcount.core.methods.auto.blend import Doubles
from lowcount.core.methods.holdout import FLAT_SHARE
from lowcount.core.methods.observation import Floats

# Held-out gains on real images move by about 0.0005 nats over a factor of two in either of these.
PRIOR_PHOTONS = 3  # the strength of the Dirichlet prior
DOUBT = 0.7  # standard errors of its advantage that a candidate forfeits, since some win by luck
STEPS = 40
CONVERGED = 0.01  # nats still to gain


class Trial(NamedTuple):
    """Predictions of held-out photons. Only the pixels that hold some are listed."""

    counts: Floats
    rates: Floats
    """`(candidate, pixel)`"""
    shares: Floats
    """`(region, pixel)`"""
    totals: Doubles
    """`(region, candidate)`: the counts expected in all pixels, the empty ones too."""

    @classmethod
    def of(cls, predictions: list[Floats], shares: Floats, counts: Floats) -> "Trial":
        counts = counts.ravel()
        pixels = np.flatnonzero(counts)
        floor = np.float32(FLAT_SHARE * counts.mean() + 1e-20)
        rates = np.stack([prediction.ravel()[pixels] for prediction in predictions]) + floor
        totals = np.zeros((len(shares), len(predictions)))
        for region, share in enumerate(shares):
            share = share.astype(np.float64)
            totals[region] = [share @ prediction.ravel() for prediction in predictions]
            totals[region] += floor * share.sum()
        return cls(counts[pixels], rates, shares[:, pixels], totals)


def fit_weights(trials: list[Trial], prior: Doubles) -> Doubles:
    """Convex weights as `(region, candidate)`. The whole image's are the prior of each region's."""
    counts = np.hstack([trial.counts for trial in trials])
    rates = np.hstack([trial.rates for trial in trials])
    shares = np.hstack([trial.shares for trial in trials])
    totals = np.sum([trial.totals for trial in trials], axis=0)
    whole = Trial(counts, rates, np.ones_like(shares[:1]), totals.sum(axis=0, keepdims=True))
    return _most_probable(Trial(counts, rates, shares, totals), _most_probable(whole, prior)[0])


def _most_probable(trial: Trial, prior: Doubles) -> Doubles:
    """Newton's method on the concave log posterior, with each region's weights summing to 1."""
    regions, size = len(trial.shares), trial.totals.size
    counts, rates = trial.counts.astype(np.float64), trial.rates.astype(np.float64)
    sums = np.kron(np.eye(regions), np.ones(len(prior)))
    weights = np.tile(prior, (regions, 1))
    pseudo = PRIOR_PHOTONS * weights.ravel()
    for _ in range(STEPS):
        ratios = rates / ((weights @ rates) * trial.shares).sum(axis=0)
        # Ratios are taken about their region's blend, which the constraint keeps from moving.
        # That leaves the digits that tell like candidates apart.
        terms = np.empty((regions, *rates.shape), np.float32)
        for region, blend in enumerate(weights @ ratios):
            terms[region] = (ratios - blend) * (trial.shares[region] * np.sqrt(counts))
        terms = terms.reshape(size, -1)
        information = (terms @ terms.T).astype(np.float64)
        slopes = (trial.shares * counts) @ ratios.T - trial.totals
        slopes -= DOUBT * np.sqrt(np.diag(information)).reshape(weights.shape)
        slopes -= (slopes * weights).sum(axis=1, keepdims=True)
        # The step is relative to each weight, as these span many orders of magnitude.
        scale = weights.ravel()
        curvature = information * np.outer(scale, scale)
        curvature += np.diag(pseudo + 1e-6 * np.diag(curvature))
        system = np.block([[curvature, (sums * scale).T], [sums * scale, np.zeros((regions,) * 2)]])
        gradient = slopes.ravel() * scale + pseudo
        step = np.linalg.solve(system, np.r_[gradient, np.zeros(regions)])[:size]
        weights *= 1 + step.reshape(weights.shape) * (0.9 / max(-step.min(), 0.9))
        if step @ gradient < CONVERGED:
            break
    return weights / weights.sum(axis=1, keepdims=True)
