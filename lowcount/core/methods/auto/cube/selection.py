"""Choosing the blends of a cube on photons that are held out of a trial fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lowcount.core.methods.auto.blend import Doubles, mixture_weights
from lowcount.core.methods.auto.cube.channels import CANDIDATES, THOROUGH, candidates
from lowcount.core.methods.auto.cube.planes import TINY
from lowcount.core.methods.auto.cube.shared import COLOURS, Outline, Shared
from lowcount.core.methods.holdout import ODDS, held_out_score, thinned
from lowcount.core.methods.interface import Seed
from lowcount.core.methods.observation import Cube, Floats

TONES = np.linspace(1, 0, 5)  # the strengths at which the colours are tried
TONE_COST = 1.0  # nats by which no colour must beat the full colours
CLASSES = 3  # of channels with a blend of their own, each 4 times fainter than the last
SAMPLE = 3  # channels scored in each class
SAMPLE_PIXELS = 1 << 18  # fewer are scored where they would hold more than this
POWERS = np.array([1, 1.5, 2, 3, 5, 8])
LEAST_WEIGHT = 0.05  # a candidate with less is not worth computing
EVIDENCE = 5.0  # nats by which a blend must beat the shared model alone


@dataclass(frozen=True)
class Choice:
    colours: Doubles
    """The weight of each of COLOURS. They sum to at most 1."""
    channels: Doubles
    """For each channel, the weight of each of CANDIDATES."""
    notes: dict[str, Any]


def choose(cube: Cube, whole: Outline, seed: Seed) -> Choice:
    """The blends for `cube`, whose outline from all the photons is `whole`."""
    given = thinned(cube, seed.child(0))
    trial = Outline.fit(given, whole.bands, seed.child(1), quick=True)
    colours, ratio, colour_notes = _choose_colours(trial, whole.planes.counts - trial.planes.counts)
    shared = trial.with_colours(ratio)

    weights = np.zeros((cube.shape[0], len(CANDIDATES)))
    weights[:, 0] = 1
    notes = []
    for members in _classes(shared.totals):
        size = min(len(members), SAMPLE, max(1, SAMPLE_PIXELS // whole.image.size))
        sample = members[((np.arange(size) + 0.5) * len(members) / size).astype(int)].tolist()
        weights[members], scores = _choose_sources(cube, given, shared, sample, seed.child(2))
        notes.append({"channels": len(members), "scored": sample, **scores})
    return Choice(colours, weights, {"colours": colour_notes, "blends": notes})


def mix_colours(ratios: list[Floats], weights: Doubles) -> Floats:
    """The blend of the ratios of COLOURS. The weight that is left over goes to no colour."""
    return 1 + np.tensordot(weights.astype(np.float32), np.stack(ratios) - 1, 1)


def _choose_colours(trial: Outline, held_out: Floats) -> tuple[Doubles, Floats, dict[str, Any]]:
    ratios = [trial.colours(name) for name in COLOURS]
    _, source, background = trial.planes
    held_out = np.maximum(held_out, 0)  # sums of bright counts round

    def score(weights: Doubles) -> float:
        model = source * mix_colours(ratios, weights) + background
        return held_out_score(model * ODDS, held_out)

    weights, scores = _blend([source * ratio + background for ratio in ratios], held_out)
    # Toning the colours down also fades real features, so it has to pay its way.
    tones = np.array([score(tone * weights) for tone in TONES])
    merits = tones * held_out.sum(dtype=np.float64) - TONE_COST * (1 - TONES)
    weights *= TONES[merits.argmax()]
    notes = _notes(
        ("none", *COLOURS),
        np.array([max(1 - weights.sum(), 0), *weights]),
        [tones[-1], *scores[:-1], tones[merits.argmax()]],
    )
    return weights, mix_colours(ratios, weights), notes


def _classes(totals: Doubles) -> list[NDArray[np.intp]]:
    """The channels with a source, by brightness: the brighter, the more one can tell alone."""
    lit = np.flatnonzero(totals > 0)
    fainter = np.minimum(np.log(totals.max() / totals[lit]) // np.log(4), CLASSES - 1)
    return [lit[fainter == step] for step in np.unique(fainter)]


def _choose_sources(
    cube: Cube, given: Cube, shared: Shared, sample: list[int], seed: Seed
) -> tuple[Doubles, dict[str, Any]]:
    def attempt(weights: Doubles) -> tuple[Doubles, list[float], float]:
        trials, held_out = [], []
        for channel in sample:
            ((_, image, model),) = shared.sources(given, range(channel, channel + 1))
            sources = candidates(image, model, weights, seed.child(channel))
            trials.append([source + image.background_or_zeros() for source in sources])
            held_out.append(cube.read(channel, channel + 1).counts[0] - image.counts)
        counts = np.stack(held_out)
        weights, scores = _blend([np.stack(planes) for planes in zip(*trials, strict=True)], counts)
        return weights, scores, (scores[-1] - scores[0]) * counts.sum(dtype=np.float64)

    weights, scores, gain = attempt(np.full(len(CANDIDATES), LEAST_WEIGHT))
    if gain >= EVIDENCE and weights[0] < 1 - THOROUGH:  # little is shared: try the costly way
        weights, scores, gain = attempt(np.ones(len(CANDIDATES)))
    if gain < EVIDENCE:
        weights = np.eye(len(CANDIDATES))[0]
    return weights, _notes(CANDIDATES, weights, scores)


def _blend(models: list[Floats], held_out: Floats) -> tuple[Doubles, list[float]]:
    """The weights of `models` of the given photons, and the scores of each and of their blend."""
    lit = held_out > 0
    rates = np.stack([model[lit] for model in models]) + TINY
    totals = np.array([model.sum(dtype=np.float64) for model in models])
    weights = mixture_weights(rates, totals, held_out[lit])
    # EM creeps between like candidates. Powers of its weights are where more steps would lead.
    powers = weights ** POWERS[:, None]
    powers /= powers.sum(axis=1, keepdims=True)
    merits = np.log(powers @ (rates / (totals[:, None] + TINY))) @ held_out[lit]
    weights = powers[np.argmax(merits >= merits.max() - 1)]
    weights = np.where(weights < LEAST_WEIGHT, 0, weights)
    weights /= weights.sum()
    blend = sum(np.float32(weight) * model for weight, model in zip(weights, models, strict=True))
    scored = [*models, np.asarray(blend, np.float32)]
    return weights, [held_out_score(model * ODDS, held_out) for model in scored]


def _notes(names: tuple[str, ...], weights: Doubles, scores: list[float]) -> dict[str, Any]:
    return {
        "weights": dict(zip(names, weights.round(3).tolist(), strict=True)),
        "scores": dict(zip((*names, "blend"), np.round(scores, 4).tolist(), strict=True)),
    }
