"""One image: the blend of estimates that best predicts held-out photons."""

from collections.abc import Iterator
from math import ceil

import numpy as np
from numpy.typing import NDArray

from lowcount.core.methods.auto.image.adaptive import flat_flux
from lowcount.core.methods.auto.image.candidates import (
    candidates,
    consensus,
    flux_of,
    prior_weights,
)
from lowcount.core.methods.auto.image.evidence import contradicts
from lowcount.core.methods.auto.image.regions import memberships
from lowcount.core.methods.auto.image.sources import find_sources, keep_photometry
from lowcount.core.methods.auto.image.weights import Trial, fit_weights
from lowcount.core.methods.holdout import held_out_score
from lowcount.core.methods.interface import Estimate, Seed
from lowcount.core.methods.observation import Floats, Observation

HALO = 48  # the widest Gaussian's reach. Wider structure is smooth enough for tiles to fade.

PARTS = 5  # one part of the photons is held out at a time
ENOUGH_PHOTONS = 6000  # held out in all; a faint image holds out further parts in turn
MOST_TURNS = 3
MOST_PIXELS = 1 << 20  # in all turns together, unless there is only one
ENOUGH_PIXELS = 40_000  # with held-out photons; a sample of this many settles the weights
STRIP = 64  # rows. The sample is of strips, wide enough that their seams count for little.

_THINNING, _TRIAL, _FINAL = range(3)


def denoise_image(observation: Observation, seed: Seed, *, quick: bool = False) -> Estimate:
    """The intensity behind one `(y, x)` image. `quick` leaves out the costly candidates."""
    if not observation.counts.any():
        return _flat(observation.background_or_zeros().copy())
    flat = observation.keep_counts(flat_flux(observation))
    sources = find_sources(observation)
    if not sources and not contradicts(observation.counts, flat):
        return _flat(flat)

    trials, scores = [], []
    for turn, (kept, held_out) in enumerate(_splits(observation, seed.child(_THINNING), quick)):
        trial, score = _try(kept, held_out, seed.child(_TRIAL, turn).rng(), quick)
        trials.append(trial)
        scores.append(score)
    names = list(scores[0])
    weights = fit_weights(trials, prior_weights(names)).astype(np.float32)

    estimates = candidates(observation, seed.child(_FINAL).rng(), quick=quick)
    shares = memberships(observation, consensus(estimates))
    blend = np.zeros_like(flat)
    for weight, estimate in zip(weights.T, estimates.values(), strict=True):
        blend += (weight @ shares).reshape(blend.shape) * estimate

    overall = np.average(weights, axis=0, weights=shares @ observation.counts.ravel())
    notes = {
        "weights": {name: round(float(w), 3) for name, w in zip(names, overall, strict=True)},
        "scores": {name: round(float(np.mean([s[name] for s in scores])), 4) for name in names},
    }
    flux = flux_of(observation, keep_photometry(observation, blend, sources))
    return Estimate(observation.keep_counts(flux), notes=notes)


def _flat(intensity: Floats) -> Estimate:
    return Estimate(intensity, notes={"weights": {"flat": 1.0}, "scores": {}})


def _splits(
    observation: Observation, seed: Seed, quick: bool
) -> Iterator[tuple[Observation, Floats]]:
    """What is kept and the counts held out, in turn. No photon is held out twice."""
    wanted = ceil(ENOUGH_PHOTONS * PARTS / observation.counts.sum(dtype=np.float64))
    turns = 1 if quick else min(wanted, MOST_TURNS, max(MOST_PIXELS // observation.counts.size, 1))
    background = observation.background
    if background is not None:
        background = background * np.float32(1 - 1 / PARTS)
    unused, rng = Observation(observation.counts), seed.rng()
    for turn in range(turns):
        part, unused = unused.thin(1 / (PARTS - turn), rng)
        yield (
            Observation(observation.counts - part.counts, observation.exposure, background),
            part.counts,
        )


def _try(
    kept: Observation, held_out: Floats, rng: np.random.Generator, quick: bool
) -> tuple[Trial, dict[str, float]]:
    """How the candidates from the `kept` photons predict the others, and the score of each."""
    rows = _sampled_rows(held_out)
    kept, held_out = kept.map(lambda array: array[rows]), held_out[rows]
    estimates = candidates(kept, rng, quick=quick)
    shares = memberships(kept, consensus(estimates))
    for estimate in estimates.values():
        estimate /= PARTS - 1
    scores = {name: held_out_score(estimate, held_out) for name, estimate in estimates.items()}
    return Trial.of(list(estimates.values()), shares, held_out), scores


def _sampled_rows(held_out: Floats) -> NDArray[np.bool_]:
    """Every so many strips of a bright image, and all of a faint one."""
    strips = np.arange(len(held_out)) // STRIP
    lit = np.count_nonzero(held_out, axis=1)
    step = max(lit.sum() // ENOUGH_PIXELS, 1)
    return strips % step == np.bincount(strips % step, lit).argmax()
