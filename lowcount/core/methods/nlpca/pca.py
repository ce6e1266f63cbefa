"""PCA of each cluster of patches, and the sums that average the fitted patches into an image."""

from typing import NamedTuple

import numpy as np

from lowcount.core.methods.compiled import fast_exp, kernel
from lowcount.core.methods.nlpca.clustering import Members
from lowcount.core.methods.nlpca.likelihood import ONE, TINY, ZERO, fast_log, fit_of, losses
from lowcount.core.methods.nlpca.newton import inverted, newton_step
from lowcount.core.methods.nlpca.options import Settings
from lowcount.core.methods.nlpca.patches import BATCH, Patches, Places, gather
from lowcount.core.methods.observation import Floats

SAMPLE_VALUES = 1 << 22  # a cluster's components are learnt on at most 16 MiB of its patches
FIRST_PRECISION = 4.0  # of the prior on a coefficient of shape, before any is fitted
SETTLED = 0.5  # a Newton step this short, in log intensity, leaves an error of about its square
MOST_STEPS = 8  # on a patch's coefficients once the components are fixed
SOFTNESS = np.float32(1.5)  # nats over which a fit's weight rises from a half to 73%


class ClusterFit(NamedTuple):
    members: Members
    model: tuple[Floats, Floats, Floats]
    """The components, and the centre and precision of the prior on their coefficients."""
    freedom: np.float32
    """The components' own degrees of freedom, shared among the patches, halved by shrinkage."""


def fit_pca(
    layers: Floats, patches: Patches, members: Members, settings: Settings, rng: np.random.Generator
) -> ClusterFit:
    """Learn the components of one cluster's patches of `layers` `(layer, voxel)`."""
    size, origins = len(patches.offsets), patches.origins[members]
    most = min(settings.sample, SAMPLE_VALUES // size)
    sample = origins if len(origins) <= most else rng.choice(origins, most, replace=False)
    components = rng.standard_normal((min(settings.rank, size), size), np.float32)
    components[0] = 1
    prior = learn(layers, sample, patches.offsets, patches.size, components, settings)
    return ClusterFit(members, (components, *prior), np.float32(components.size / len(sample) / 2))


def reproject_patches(
    fits: list[ClusterFit], layers: Floats, patches: Patches, rival: Floats, settings: Settings
) -> tuple[Floats, Floats]:
    """Fit each patch in its cluster, and sum the fits and their weights.

    A fit's weight is near 1 where its loss plus its degrees of freedom (Akaike's criterion) is
    below `rival`, and near 0 where it is above.
    """
    sums, window = np.zeros((layers.shape[1], 2), np.float32), patches.window(settings.tapered)
    for members, model, freedom in fits:
        origins, to_beat = patches.origins[members], rival[members] - freedom
        reproject(sums, layers, origins, patches.offsets, window, to_beat, model, settings)
    return sums[:, 0], sums[:, 1]


@kernel
def learn(
    layers: Floats,
    sample: Places,
    offsets: Places,
    shape: tuple[int, int, int],
    components: Floats,
    settings: Settings,
) -> tuple[Floats, Floats]:
    """Fit `components` in place by alternating steps. Returns the prior on the coefficients.

    With a prior this is the EM algorithm of probabilistic PCA (Tipping and Bishop, 1999), with
    each patch's posterior taken as Gaussian about its mode.
    """
    rank, size = components.shape
    count = len(sample)
    batches = [gather(layers, sample[i : i + BATCH], offsets) for i in range(0, count, BATCH)]
    transposed = gather(layers, offsets, sample)
    origin = np.zeros(rank, np.float32)
    level = settings.poisson and settings.prior
    parts = [_start(batch, components, origin, level) for batch in batches]
    coefficients = np.empty((rank, count), np.float32)
    centre = np.zeros(rank, np.float32)
    precision = np.zeros((rank, rank), np.float32)
    if settings.prior:
        for k in range(1, rank):
            precision[k, k] = FIRST_PRECISION if settings.poisson else TINY
    before = fit_of(components, parts[0], settings.poisson)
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
            if settings.prior:
                for pair in range(rank * rank):
                    plain = weighted = ZERO
                    for i in range(len(weight)):
                        plain += inverse[pair, i]
                        weighted += inverse[pair, i] * weight[i]
                    spread[pair, 0] += plain / count
                    doubt[pair // rank, pair % rank] += weighted / size
        _moments(coefficients, centre, spread)
        if settings.prior:
            precision = inverted(spread, rank).reshape(rank, rank)
        variance, _, _ = newton_step(
            transposed, coefficients, components, origin, doubt,
            settings.ridge, 0.0, settings.poisson,
        )  # fmt: skip
        if settings.prior:
            for k in range(rank):
                smooth_component(components[k], variance[k * rank + k], shape)
        after = fit_of(components, parts[0], settings.poisson)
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
    window: Floats,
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
        fitted = fit_of(components, part, settings.poisson)
        weight = losses(batch, fitted, settings.poisson)
        for pair in range(rank * rank):  # the degrees of freedom are rank − tr(prior × posterior)
            for i in range(len(places)):
                weight[i] -= precision[pair // rank, pair % rank] * inverse[pair, i]
        for i in range(len(places)):
            deficit = weight[i] + np.float32(rank) - rival[start + i]
            odds = fast_exp(max(deficit / SOFTNESS, np.float32(-30)))
            # Counts that span many decades can defeat float32 at a high rank: drop such a fit.
            weight[i] = ONE / (ONE + odds) if np.isfinite(weight[i]) else ZERO
        for j in range(size):
            target = sums[offsets[j] :]
            for i in range(len(places)):
                if weight[i] > 0:
                    target[places[i], 0] += window[j] * weight[i] * fitted[j, i]
                    target[places[i], 1] += window[j] * weight[i]


@kernel
def smooth_component(component: Floats, variance: Floats, shape: tuple[int, int, int]) -> None:
    """Move a component toward its 3×3 blur, as far as what that removes could be its noise."""
    _, rows, columns = shape
    size = len(component)
    across, change = np.empty(size, np.float32), np.empty(size, np.float32)
    for line in range(0, size, columns):
        for x in range(columns):
            left, right = line + max(x - 1, 0), line + min(x + 1, columns - 1)
            across[line + x] = (component[left] + component[right]) / 4 + component[line + x] / 2
    chi_square = 0.0
    for line in range(0, size, columns):
        y = line // columns % rows
        up, down = -columns if y else 0, columns if y < rows - 1 else 0
        for j in range(line, line + columns):
            change[j] = (across[j + up] + across[j + down]) / 4 + across[j] / 2 - component[j]
            chi_square += change[j] * change[j] / variance[j]
    for j in range(size):
        component[j] += change[j] * size / max(chi_square, size)


@kernel
def _start(data: Floats, components: Floats, centre: Floats, level: bool) -> Floats:
    """`centre` for each patch; with `level`, moved to the logarithm of its brightness."""
    layers, size, width = data.shape
    out = np.empty((len(centre), width), np.float32)
    for k in range(len(centre)):
        for i in range(width):
            out[k, i] = centre[k]
    if not level:
        return out
    typical = fit_of(components, centre.reshape(-1, 1), level)
    seen, expected = np.ones(width, np.float32), np.ones(width, np.float32)
    total = squares = TINY
    for n in range(size):
        total += components[0, n]
        squares += components[0, n] * components[0, n]
        for i in range(width):
            seen[i] += data[0, n, i]
            expected[i] += typical[n, 0] * (data[1, n, i] if layers > 1 else ONE)
            expected[i] += data[2, n, i] if layers > 2 else ZERO
    for i in range(width):
        out[0, i] += fast_log(seen[i] / expected[i]) * total / squares
    return out


@kernel
def _moments(coefficients: Floats, centre: Floats, spread: Floats) -> None:
    """Set `centre` to the mean of the columns and add their covariance to `spread`."""
    rank, count = coefficients.shape
    for k in range(rank):
        total = ZERO
        for i in range(count):
            total += coefficients[k, i]
        centre[k] = total / count
    for k in range(rank):
        for j in range(rank):
            total = ZERO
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
    return float(change / size)
