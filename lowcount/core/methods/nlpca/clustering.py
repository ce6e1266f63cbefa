"""k-means of patches, under the Euclidean distance or the Poisson divergence.

Both are Bregman divergences, so a centre is the mean of its members, and the nearest centre
minimises a linear function of the patch (Banerjee, Merugu, Dhillon and Ghosh, 2005).
"""

import numpy as np
from numpy.typing import NDArray

from lowcount.core.methods.compiled import kernel
from lowcount.core.methods.nlpca.patches import BATCH, Patches, Places, gather
from lowcount.core.methods.nlpca.products import add_product
from lowcount.core.methods.observation import Floats

Labels = NDArray[np.int32]

SAMPLE = 2048  # patches that the centres are learnt on
ROUNDS = 8  # of Lloyd's algorithm; more leave the denoised image as it is
FLOOR = np.float32(1e-3)  # of the mean, under the logarithm of the Poisson divergence


def cluster_patches(
    guide: Floats, patches: Patches, clusters: int, poisson: bool, rng: np.random.Generator
) -> Labels:
    """The cluster of each patch of `guide`, which is not negative."""
    mean = guide.mean(dtype=np.float64)
    if clusters == 1 or mean == 0:
        return np.zeros(len(patches.origins), np.int32)
    scaled = (guide / np.float32(mean)).reshape(1, -1)
    sample = patches.origins[rng.integers(len(patches.origins), size=SAMPLE)]
    centres = learn_centres(scaled, sample, patches.offsets, clusters, poisson)
    return assign(scaled, patches.origins, patches.offsets, centres, poisson)


@kernel
def learn_centres(
    guide: Floats, sample: Places, offsets: Places, clusters: int, poisson: bool
) -> Floats:
    rows = gather(guide, offsets, sample)[0]
    batches = [
        gather(guide, sample[i : i + BATCH], offsets)[0] for i in range(0, len(sample), BATCH)
    ]
    centres = rows[:clusters].copy()
    for _ in range(ROUNDS):
        slopes, intercepts = _scores(centres, poisson)
        sums = np.zeros(centres.shape, np.float32)
        members = np.zeros(clusters, np.float32)
        for b in range(len(batches)):
            labels = _nearest(batches[b], slopes, intercepts)
            for i in range(len(labels)):
                k = labels[i]
                members[k] += 1
                for j in range(len(offsets)):
                    sums[k, j] += rows[b * BATCH + i, j]
        for k in range(clusters):
            if members[k]:
                for j in range(len(offsets)):
                    centres[k, j] = sums[k, j] / members[k]
    return centres


@kernel
def assign(
    guide: Floats, origins: Places, offsets: Places, centres: Floats, poisson: bool
) -> Labels:
    """The nearest centre of each patch."""
    slopes, intercepts = _scores(centres, poisson)
    labels = np.empty(len(origins), np.int32)
    for start in range(0, len(origins), BATCH):
        batch = gather(guide, origins[start : start + BATCH], offsets)[0]
        for i, label in enumerate(_nearest(batch, slopes, intercepts)):
            labels[start + i] = label
    return labels


@kernel
def _scores(centres: Floats, poisson: bool) -> tuple[Floats, Floats]:
    """The divergence from each centre as slope · patch + intercept, less what all share."""
    clusters, size = centres.shape
    slopes = np.empty((size, clusters), np.float32)
    intercepts = np.zeros(clusters, np.float32)
    for k in range(clusters):
        for j in range(size):
            value = centres[k, j]
            slopes[j, k] = -np.log(value + FLOOR) if poisson else -value
            intercepts[k] += value if poisson else value * value / 2
    return slopes, intercepts


@kernel
def _nearest(batch: Floats, slopes: Floats, intercepts: Floats) -> Labels:
    width = batch.shape[1]
    scores = np.zeros((len(intercepts), width), np.float32)
    add_product(scores, slopes, batch)
    labels = np.zeros(width, np.int32)
    least = np.full(width, np.inf, np.float32)
    for k in range(len(intercepts)):
        for i in range(width):
            score = scores[k, i] + intercepts[k]
            labels[i] = k if score < least[i] else labels[i]
            least[i] = min(score, least[i])
    return labels
