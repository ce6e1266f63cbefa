"""NL-PCA from coarse bins to fine ones. One scale is the published algorithm.

Arrays are `(band, y, x)`, and an image has one band.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lowcount.core.methods import anscombe
from lowcount.core.methods.nlpca.bins import bin_sums, binned, enlarged
from lowcount.core.methods.nlpca.clustering import Labels, cluster_patches
from lowcount.core.methods.nlpca.options import NlpcaOptions
from lowcount.core.methods.nlpca.patches import Patches
from lowcount.core.methods.nlpca.pca import fit_clusters, losses
from lowcount.core.methods.nlpca.stabilised import stabilised_layers, stabilised_mean
from lowcount.core.methods.observation import Floats, Observation
from lowcount.core.methods.smoothing import gaussian

WIDEST_BIN = 16
COARSEST_PHOTONS = 200
LEAST_PHOTONS = 10
CLUSTER_PHOTONS = 300
MOST_CLUSTERS = 24
GUIDE_SIGMA = 2.0
OUTLIER = 12.5


@dataclass(frozen=True)
class Fit:
    flux: Floats
    clusters: dict[int, int]
    """How many clusters there were at each width of bin that was fitted."""

    def notes(self) -> dict[str, object]:
        return {"bins": list(self.clusters), "clusters": list(self.clusters.values())}


def bin_widths(shape: tuple[int, ...], photons: float, options: NlpcaOptions) -> list[int]:
    """The widths of the bins, coarsest first, for an image with so many photons."""
    if options.scales is not None:
        return [options.binning << scale for scale in reversed(range(options.scales))]
    widths = [options.binning, 2 * options.binning]
    density = photons / (shape[-2] * shape[-1])
    while (
        widths[-1] < WIDEST_BIN
        and 2 * widths[-1] * options.patch <= max(shape[-2:])
        and density * (widths[-1] * options.patch) ** 2 < COARSEST_PHOTONS
    ):
        widths.append(2 * widths[-1])
    return widths[::-1]


def patches_at(shape: tuple[int, ...], width: int, options: NlpcaOptions) -> Patches:
    stride = options.stride or (2 if width == 1 else 1)
    size = (options.depth, options.patch, options.patch)
    return Patches.covering(shape, size, (max(options.depth // 2, 1), stride, stride))


def cluster_count(photons: float, options: NlpcaOptions) -> int:
    return options.clusters or int(np.clip(photons / CLUSTER_PHOTONS, 1, MOST_CLUSTERS))


def fit_flux(
    observation: Observation,
    widths: list[int],
    options: NlpcaOptions,
    poisson: bool,
    rng: np.random.Generator,
    shared: Mapping[int, Labels] | None = None,
) -> Fit:
    """The flux behind `observation`. `shared` gives the first pass's clusters at each width."""
    _, rows, columns = observation.counts.shape
    photons = observation.counts.sum(dtype=np.float64)
    exposure = observation.exposure_or_ones().sum(dtype=np.float64)
    known = observation.background_or_zeros().sum(dtype=np.float64)
    if not photons:
        return Fit(np.zeros_like(observation.counts), {})
    level = max(photons - known, np.sqrt(photons)) / exposure
    flux, clusters = None, {}
    for width in widths:
        bins = binned(observation, width)
        if flux is None:
            coarser = np.full(bins.counts.shape, level * width**2, np.float32)
        else:
            coarser = enlarged(flux, 2, *bins.counts.shape[1:]) / np.float32(4)
        labels = None if shared is None else shared[width]
        flux, clusters[width] = _one_scale(
            bins, coarser, width, len(widths) > 1, labels, options, poisson, rng
        )
    assert flux is not None
    if widths[-1] > 1:
        flux = enlarged(flux, widths[-1], rows, columns) / np.float32(widths[-1] ** 2)
    return Fit(flux, clusters)


def _one_scale(bins, coarser, width, contest, labels, options, poisson, rng):
    shape = bins.counts.shape
    every = patches_at(shape, width, options)
    photons = every.sums(np.maximum(bins.counts, 0))
    chosen = np.maximum(photons, every.sums(bins.expected(coarser))) >= (
        LEAST_PHOTONS if contest else 0
    )
    if not chosen.any():
        return coarser, 0
    patches = Patches(every.size, every.origins[chosen], every.offsets)
    cover = every.cover(shape)
    count = cluster_count(photons[chosen].sum() / cover.mean(), options)
    flux = coarser
    for done in range(options.passes):
        if labels is None or done:
            guide = flux if done else _guide(bins, coarser)
            members = cluster_patches(guide, patches, count, options.divergence == "poisson", rng)
        else:
            members = labels[chosen]
        layers = np.stack(_layers(bins) if poisson else stabilised_layers(bins, flux))
        layers = layers.reshape(len(layers), -1)
        rival = None
        if contest:
            values = coarser if poisson else stabilised_mean(coarser)
            loss = losses(layers[:, None], values.reshape(1, -1), poisson)
            rival = patches.sums(loss.reshape(shape))
        sums = fit_clusters(layers, patches, members, rival, options, poisson, rng)
        weights = sums.weights.reshape(shape)
        fitted = sums.fits.reshape(shape) / np.maximum(weights, np.float32(1e-20))
        share = np.minimum(weights / cover, 1)
        flux = share * (fitted if poisson else anscombe.inverse(fitted)) + (1 - share) * coarser
    return flux, int(members.max()) + 1


def _layers(bins: Observation) -> list[Floats]:
    if bins.background is not None:
        return [bins.counts, bins.exposure_or_ones(), bins.background]
    return [bins.counts] if bins.exposure is None else [bins.counts, bins.exposure]


def _guide(bins: Observation, coarser: Floats) -> Floats:
    """What the first pass clusters: the lightly smoothed flux."""
    source = bins.counts - bins.background_or_zeros()
    smooth = np.stack([gaussian(plane, GUIDE_SIGMA) for plane in source])
    if bins.exposure is not None:
        seen = np.stack([gaussian(plane, GUIDE_SIGMA) for plane in bins.exposure])
        prior = np.float32(0.01 * bins.exposure.mean())
        smooth = (smooth + prior * coarser) / (seen + prior)
    return np.maximum(smooth, 0)
