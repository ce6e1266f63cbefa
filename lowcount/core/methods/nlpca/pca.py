"""PCA of each cluster of patches, and the sums that average the fitted patches into an image."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lowcount.core.methods.compiled import fast_exp, inlined, kernel
from lowcount.core.methods.nlpca.clustering import Labels
from lowcount.core.methods.nlpca.newton import LARGEST_LOG, ONE, TINY, inverted, newton_step
from lowcount.core.methods.nlpca.options import NlpcaOptions
from lowcount.core.methods.nlpca.patches import BATCH, Patches, Places, gather
from lowcount.core.methods.nlpca.products import add_product
from lowcount.core.methods.observation import Floats

SAMPLE = 2048  # patches of a cluster that its components are learnt on
FIRST_PRECISION = 4.0  # of the prior on a coefficient of shape, before any is fitted
SETTLED = 0.5  # a Newton step this short, in log intensity, leaves an error of about its square
MOST_STEPS = 8  # on a patch's coefficients once the components are fixed
# A patch replaces the coarser estimate as far as its log-likelihood is higher by more than its
# degrees of freedom (Akaike) plus MARGIN, which pays for having chosen its cluster.
MARGIN, SOFTNESS = np.float32(4), np.float32(2)


class Settings(NamedTuple):
    """The options that the kernels read."""

    poisson: bool
    iterations: int
    tolerance: float
    ridge: float
    sparsity: float
    shrinkage: bool


@dataclass(frozen=True)
class Sums:
    """For each voxel, over the patches that cover it."""

    fits: Floats
    """The weighted sum of their fits."""
    weights: Floats


def fit_clusters(
    layers: Floats,
    patches: Patches,
    labels: Labels,
    rival: Floats | None,
    options: NlpcaOptions,
    poisson: bool,
    rng: np.random.Generator,
) -> Sums:
    """Fit every patch of `layers` `(layer, voxel)` in its cluster.

    Each fit has weight 1, or with a `rival` (each patch's loss under another estimate) a weight
    between 0 and 1 that says how surely it is the better one.
    """
    settings = Settings(
        poisson,
        options.iterations,
        float(options.tolerance),
        float(options.ridge),
        float(options.sparsity),
        options.shrinkage,
    )
    if rival is None:
        rival = np.full(len(labels), np.inf, np.float32)
    sums = np.zeros((layers.shape[1], 2), np.float32)
    rank = min(options.rank, len(patches.offsets))
    for label in np.flatnonzero(np.bincount(labels)):
        members = np.flatnonzero(labels == label)
        origins = patches.origins[members]
        sample = rng.permutation(origins)[:SAMPLE]
        components = rng.standard_normal((rank, len(patches.offsets)), np.float32)
        components[0] = 1
        centre, precision = learn(layers, sample, patches.offsets, components, settings)
        model = (components, centre, precision)
        reproject(sums, layers, origins, patches.offsets, rival[members], model, settings)
    return Sums(sums[:, 0], sums[:, 1])


@kernel
def learn(
    layers: Floats, sample: Places, offsets: Places, components: Floats, settings: Settings
) -> tuple[Floats, Floats]:
    """Fit `components` in place by alternating steps. Returns the prior on the coefficients.

    With shrinkage this is the EM algorithm of probabilistic PCA (Tipping and Bishop, 1999), with
    each patch's posterior taken as Gaussian about its mode.
    """
    rank, size = components.shape
    count = len(sample)
    batches = [gather(layers, sample[i : i + BATCH], offsets) for i in range(0, count, BATCH)]
    transposed = gather(layers, offsets, sample)
    origin = np.zeros(rank, np.float32)
    parts = [_start(batch, components, origin, settings.poisson) for batch in batches]
    coefficients = np.empty((rank, count), np.float32)
    centre = np.zeros(rank, np.float32)
    precision = np.zeros((rank, rank), np.float32)
    if settings.shrinkage:
        for k in range(1, rank):
            precision[k, k] = FIRST_PRECISION if settings.poisson else TINY
    before = _fitted(components, parts[0], settings.poisson)
    for _ in range(settings.iterations):
        spread = np.zeros((rank * rank, 1), np.float32)
        doubt = np.zeros((rank, rank), np.float32)
        for b in range(len(batches)):
            part = parts[b]
            inverse, weight, _ = newton_step(
                batches[b], components, part, centre, precision,
                settings.ridge, settings.sparsity, settings.poisson,
            )  # fmt: skip
            for k in range(rank):
                for i in range(len(weight)):
                    coefficients[k, b * BATCH + i] = part[k, i]
            if settings.shrinkage:
                for pair in range(rank * rank):
                    plain = weighted = np.float32(0)
                    for i in range(len(weight)):
                        plain += inverse[pair, i]
                        weighted += inverse[pair, i] * weight[i]
                    spread[pair, 0] += plain / count
                    doubt[pair // rank, pair % rank] += weighted / size
        _moments(coefficients, centre, spread)
        if settings.shrinkage:
            precision = inverted(spread, rank).reshape(rank, rank)
        newton_step(
            transposed, coefficients, components, origin, doubt,
            settings.ridge, 0.0, settings.poisson,
        )  # fmt: skip
        after = _fitted(components, parts[0], settings.poisson)
        if _change(before, after, settings.poisson) < settings.tolerance:
            break
        before = after
    return centre, precision


@kernel
def reproject(
    sums: Floats,
    layers: Floats,
    origins: Places,
    offsets: Places,
    rival: Floats,
    model: tuple[Floats, Floats, Floats],
    settings: Settings,
) -> None:
    """Fit each patch with a cluster's `model`, and add its weighted fit and weight to `sums`."""
    components, centre, precision = model
    rank, size = components.shape
    for start in range(0, len(origins), BATCH):
        places = origins[start : start + BATCH]
        batch = gather(layers, places, offsets)
        part = _start(batch, components, centre, settings.poisson)
        for _ in range(MOST_STEPS):
            inverse, _, reach = newton_step(
                batch, components, part, centre, precision,
                settings.ridge, settings.sparsity, settings.poisson,
            )  # fmt: skip
            if reach < SETTLED:
                break
        fitted = _fitted(components, part, settings.poisson)
        weight = losses(batch, fitted, settings.poisson)
        for pair in range(rank * rank):  # the degrees of freedom are rank − tr(prior × posterior)
            for i in range(len(places)):
                weight[i] -= precision[pair // rank, pair % rank] * inverse[pair, i]
        for i in range(len(places)):
            deficit = weight[i] + np.float32(rank) + MARGIN - rival[start + i]
            weight[i] = ONE / (ONE + fast_exp(max(deficit / SOFTNESS, np.float32(-30))))
        for j in range(size):
            target = sums[offsets[j] :]
            for i in range(len(places)):
                target[places[i], 0] += weight[i] * fitted[j, i]
                target[places[i], 1] += weight[i]


@kernel
def losses(data: Floats, fitted: Floats, poisson: bool) -> Floats:
    """Each column's negative log-likelihood, counted from that of a perfect fit."""
    layers, count, width = data.shape
    out = np.zeros(width, np.float32)
    for n in range(count):
        for i in range(width):
            y = data[0, n, i]
            scale = data[1, n, i] if layers > 1 else ONE
            if poisson:
                mean = scale * fitted[n, i] + (data[2, n, i] if layers > 2 else np.float32(0))
                out[i] += mean - y - y * _log((mean + TINY) / max(y, ONE))
            else:
                out[i] += scale * (fitted[n, i] - y) * (fitted[n, i] - y) * np.float32(0.5)
    return out


@inlined
def _log(x: np.float32) -> np.float32:
    """log(x) of a positive x to 1e-6, in a form that vectorises."""
    bits = np.float32(x).view(np.int32)
    power = np.int32(np.int32(bits - np.int32(0x3F3504F3)) >> np.int32(23))  # the bits of √½
    near_one = np.int32(bits - np.int32(power << np.int32(23))).view(np.float32)
    s = (near_one - ONE) / (near_one + ONE)  # log = 2 artanh(s)
    series = np.float32(2) + s * s * (np.float32(2 / 3) + s * s * np.float32(0.41))
    return s * series + np.float32(power) * np.float32(0.6931472)


@kernel
def _start(data: Floats, components: Floats, centre: Floats, poisson: bool) -> Floats:
    """`centre` for each patch, with the first coefficient moved to the patch's brightness."""
    layers, size, width = data.shape
    out = np.empty((len(centre), width), np.float32)
    for k in range(len(centre)):
        for i in range(width):
            out[k, i] = centre[k]
    if not poisson:  # one step solves the squared loss from anywhere
        return out
    typical = _fitted(components, centre.reshape(-1, 1), poisson)
    seen, expected = np.ones(width, np.float32), np.ones(width, np.float32)
    total = squares = TINY
    for n in range(size):
        total += components[0, n]
        squares += components[0, n] * components[0, n]
        for i in range(width):
            seen[i] += data[0, n, i]
            expected[i] += typical[n, 0] * (data[1, n, i] if layers > 1 else ONE)
            expected[i] += data[2, n, i] if layers > 2 else np.float32(0)
    for i in range(width):
        out[0, i] += _log(seen[i] / expected[i]) * total / squares
    return out


@kernel
def _fitted(components: Floats, coefficients: Floats, poisson: bool) -> Floats:
    """exp(UV), or UV for the squared loss, with a patch in each column."""
    out = np.zeros((components.shape[1], coefficients.shape[1]), np.float32)
    add_product(out, components, coefficients)
    if poisson:
        flat = out.reshape(-1)
        for i in range(len(flat)):
            flat[i] = fast_exp(min(flat[i], LARGEST_LOG))
    return out


@kernel
def _moments(coefficients: Floats, centre: Floats, spread: Floats) -> None:
    """Set `centre` to the mean of the columns and add their covariance to `spread`."""
    rank, count = coefficients.shape
    for k in range(rank):
        total = np.float32(0)
        for i in range(count):
            total += coefficients[k, i]
        centre[k] = total / count
    for k in range(rank):
        for j in range(rank):
            total = np.float32(0)
            for i in range(count):
                total += (coefficients[k, i] - centre[k]) * (coefficients[j, i] - centre[j])
            spread[k * rank + j, 0] += total / count


@kernel
def _change(before: Floats, after: Floats, poisson: bool) -> float:
    """The authors' stopping test: the mean absolute change of √fit, relative to its mean."""
    old, new = before.reshape(-1), after.reshape(-1)
    change = size = TINY
    for i in range(len(old)):
        a, b = (np.sqrt(old[i]), np.sqrt(new[i])) if poisson else (old[i], new[i])
        change += abs(b - a)
        size += abs(a)
    return change / size
