"""k-means of patches, under the Euclidean distance or the Poisson divergence.

scikit-learn does the first. The second is a Bregman divergence too, so a centre is the mean of its
members, and the nearest minimises a linear function of the patch (Banerjee and others, 2005).
"""

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from lowcount.core.methods.compiled import kernel
from lowcount.core.methods.nlpca.options import Settings
from lowcount.core.methods.nlpca.patches import BATCH, Patches, Places, gather
from lowcount.core.methods.nlpca.products import add_product
from lowcount.core.methods.observation import Floats

Labels = NDArray[np.int32]
Members = NDArray[np.intp]

SAMPLE = 2048  # patches that the centres are learnt on
ROUNDS = 5  # of Lloyd's algorithm
FLOOR = np.float32(1e-4)  # counts, under the logarithm of the Poisson divergence
# Where the photons decide the number of clusters: splitting a cluster along its noise lets the
# PCA fit that noise, so a new centre must be DISTINCT from the others by so many nats.
MOST_CLUSTERS, CLUSTER_PHOTONS, DISTINCT = 48, 150, 2.5
STRAYS = 0.02  # the share of patches that may stay distinct from every centre


def cluster_patches(
    guide: Floats, patches: Patches, photons: float, settings: Settings, rng: np.random.Generator
) -> Labels:
    """The cluster of each patch of `guide`: expected counts, with `photons` in the patches."""
    most = settings.clusters or min(int(photons / CLUSTER_PHOTONS), MOST_CLUSTERS)
    if most <= 1:
        return np.zeros(len(patches.origins), np.int32)
    flat, offsets = guide.reshape(1, -1), patches.offsets
    sample = rng.choice(patches.origins, min(SAMPLE, len(patches.origins)), replace=False)
    rows = gather(flat, offsets, sample)[0]
    seeds = choose_seeds(np.sqrt(rows), rng.random(most), 0.0 if settings.clusters else DISTINCT)
    if len(seeds) == 1:
        return np.zeros(len(patches.origins), np.int32)
    centres = rows[seeds]
    if not settings.poisson_clusters:
        return _euclidean(flat, patches, rows, centres)
    move_centres(centres, flat, sample, offsets, rows)
    return assign(flat, patches.origins, offsets, centres)


def groups(labels: Labels) -> list[Members]:
    """The patches of each cluster that has any."""
    order = np.argsort(labels.astype(np.uint8), kind="stable")
    return [members for members in np.split(order, np.cumsum(np.bincount(labels))) if len(members)]


def _euclidean(guide: Floats, patches: Patches, rows: Floats, centres: Floats) -> Labels:
    from sklearn.cluster import KMeans  # takes a second to import

    with threadpool_limits(1):  # again, for the libraries that it has just loaded
        model = KMeans(len(centres), init=centres, max_iter=ROUNDS).fit(rows.astype(np.float64))
        parts = np.split(patches.origins, range(SAMPLE, len(patches.origins), SAMPLE))
        each = (gather(guide, patches.offsets, part)[0].astype(np.float64) for part in parts)
        return np.concatenate([model.predict(part) for part in each])


@kernel
def choose_seeds(roots: Floats, uniforms: NDArray[np.float64], distinct: float) -> Labels:
    """Seeding as in k-means++, until few patches are `distinct` from every seed.

    `roots` has the square root of a patch in each row, as 2 Σ(√a − √b)² is close to the Poisson
    divergence. There is at most one seed for each of the `uniforms`.
    """
    count, size = roots.shape
    seeds = np.zeros(len(uniforms), np.int32)
    least = np.full(count, np.inf, np.float32)
    odds = np.empty(count)  # cumulative
    for k in range(1, len(seeds)):
        last, total, strays = roots[seeds[k - 1]], 0.0, 0
        for i in range(count):
            squares = np.float32(0)
            for j in range(size):
                squares += (roots[i, j] - last[j]) * (roots[i, j] - last[j])
            least[i] = min(least[i], 2 * squares)
            if least[i] > distinct:
                total += np.sqrt(least[i] - distinct)
                strays += 1
            odds[i] = total
        if strays <= STRAYS * count:
            return seeds[:k]
        while odds[seeds[k]] < uniforms[k] * total:
            seeds[k] += 1
    return seeds


@kernel
def move_centres(
    centres: Floats, guide: Floats, sample: Places, offsets: Places, rows: Floats
) -> None:
    """Lloyd's algorithm, in place. `rows` holds the patches of `sample`."""
    clusters = len(centres)
    batches = [
        gather(guide, sample[i : i + BATCH], offsets)[0] for i in range(0, len(sample), BATCH)
    ]
    for _ in range(ROUNDS):
        slopes, intercepts = _scores(centres)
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


@kernel
def assign(guide: Floats, origins: Places, offsets: Places, centres: Floats) -> Labels:
    """The nearest centre of each patch."""
    slopes, intercepts = _scores(centres)
    labels = np.empty(len(origins), np.int32)
    for start in range(0, len(origins), BATCH):
        batch = gather(guide, origins[start : start + BATCH], offsets)[0]
        for i, label in enumerate(_nearest(batch, slopes, intercepts)):
            labels[start + i] = label
    return labels


@kernel
def _scores(centres: Floats) -> tuple[Floats, Floats]:
    """The divergence from each centre as slope · patch + intercept, less what all share."""
    clusters, size = centres.shape
    slopes = np.empty((size, clusters), np.float32)
    intercepts = np.zeros(clusters, np.float32)
    for k in range(clusters):
        for j in range(size):
            value = centres[k, j]
            slopes[j, k] = -np.log(value + FLOOR)
            intercepts[k] += value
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
