"""NL-PCA from coarse bins to fine ones. Arrays are `(band, y, x)`, and an image has one band.

No one size of patch suits both faint sky and the sources on it. So each scale is a whole NL-PCA,
whose patches replace the coarser estimate where they fit the counts better.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lowcount.core.methods import anscombe
from lowcount.core.methods.bins import binned, unbinned
from lowcount.core.methods.nlpca.clustering import Labels, cluster_patches
from lowcount.core.methods.nlpca.compact_sources import mend_misfits
from lowcount.core.methods.nlpca.likelihood import TINY, losses
from lowcount.core.methods.nlpca.options import NlpcaOptions, Settings, settings_at
from lowcount.core.methods.nlpca.patches import Patches
from lowcount.core.methods.nlpca.pca import fit_clusters
from lowcount.core.methods.nlpca.stabilised import stabilised_layers
from lowcount.core.methods.observation import Floats, Observation
from lowcount.core.methods.smoothing import gaussian

WIDEST_BIN = 16
COARSEST_PHOTONS = 50  # in a patch of the mean brightness at the coarsest scale
LEAST_PHOTONS = 10  # seen or expected in a patch, for it to be tried against the coarser estimate
# Nats by which a patch must win. The coarser estimate was fitted to the same photons, which
# MARGIN allows for. Small patches of single pixels often win by luck, so they owe PIXEL_MARGIN
# more, halved at PIXEL_PHOTONS. All are set by held-out photons and simulated pictures.
MARGIN, PIXEL_MARGIN, PIXEL_PHOTONS = -1.0, 8.0, 60
GUIDE_SIGMA = 2.0  # bins
GUIDE_PRIOR = np.float32(0.01)  # counts a bin, which fill the guide where nothing was observed


@dataclass(frozen=True)
class Fit:
    flux: Floats
    notes: dict[str, Any]
    """The resolved settings, as lists over the scales that had patches to fit."""


def choose_scales(
    shape: tuple[int, ...], photons: float, options: NlpcaOptions, poisson: bool
) -> list[Settings]:
    """The settings of each scale, coarsest first, for an image with so many photons."""

    def at(scale: int) -> Settings:
        return settings_at(options.binning << scale, options, poisson)

    def needs_coarser(last: Settings) -> bool:
        span = last.binning * last.patch
        too_faint = photons / (shape[-2] * shape[-1]) * span**2 < COARSEST_PHOTONS
        return too_faint and last.binning < WIDEST_BIN and span < max(shape[-2:])

    count = options.scales or 1
    if options.scales is None and options.variant == "tuned":
        count = 2
        while needs_coarser(at(count - 1)):
            count += 1
    return [at(scale) for scale in reversed(range(count))]


def fit_flux(
    observation: Observation,
    scales: list[Settings],
    rng: np.random.Generator,
    shared: Mapping[int, Labels] | None = None,
    *,
    correction: bool = False,
) -> Fit:
    """The flux behind `observation`.

    `shared` gives the first pass's clusters for each width of bin. With `correction` the exposure
    holds a model, so the flux stays flat unless patches do better even at the coarsest scale.
    """
    photons = observation.counts.sum(dtype=np.float64)
    if not photons:
        return Fit(np.zeros_like(observation.counts), {})
    source = max(photons - observation.background_or_zeros().sum(dtype=np.float64), photons**0.5)
    level = source / observation.exposure_or_ones().sum(dtype=np.float64)
    notes: dict[str, Any] = {}
    for index, settings in enumerate(scales):
        bins = binned(observation, settings.binning)
        if index == 0:
            flux = np.full(bins.counts.shape, level * settings.binning**2, np.float32)
        else:
            flux = unbinned(flux, 2, bins.counts.shape)
        labels = None if shared is None else shared[settings.binning]
        flux, clusters = _refined(bins, flux, correction or index > 0, labels, settings, rng)
        if clusters:
            for name, value in _resolved(settings, clusters).items():
                notes.setdefault(name, []).append(value)
    flux = unbinned(flux, settings.binning, observation.counts.shape)
    if settings.tuned and settings.binning == 1 and len(flux) == 1:
        flux = mend_misfits(observation, flux)
    return Fit(flux, notes)


def _resolved(settings: Settings, clusters: int) -> dict[str, Any]:
    names = ("binning", "patch", "rank", "passes", "stride", "iterations", "tolerance")
    divergence = "poisson" if settings.poisson_clusters else "euclidean"
    fixed = {name: getattr(settings, name) for name in names}
    return {**fixed, "clusters": clusters, "divergence": divergence}


def _refined(
    bins: Observation,
    coarser: Floats,
    contest: bool,
    labels: Labels | None,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[Floats, int]:
    """The flux after the passes of one scale, and how many clusters the last one had.

    Without a `contest` every patch replaces the `coarser` flux, as in the paper.
    """
    shape = bins.counts.shape
    # Patches win a contest around compact sources, where a regular grid leaves a lattice of faint
    # copies of each. On smooth emission a regular grid is the less noisy.
    jitter = contest and labels is None and settings.binning > 1
    patches = every = Patches.covering(shape, settings.patch, settings.stride, jitter)
    seen = every.sums(bins.counts)
    photons = bins.counts.sum(dtype=np.float64)
    if contest:
        expected = every.sums(bins.expected(coarser))
        chosen = np.maximum(seen, expected) >= LEAST_PHOTONS
        if not chosen.any():
            return coarser, 0
        patches, labels = every.subset(chosen), None if labels is None else labels[chosen]
        photons *= seen[chosen].sum(dtype=np.float64) / seen.sum(dtype=np.float64)
        margin = np.full(len(patches.origins), MARGIN, np.float32)
        if settings.binning == 1 and shape[0] == 1:
            margin += PIXEL_MARGIN / (1 + expected[chosen] / PIXEL_PHOTONS)
    cover = every.cover(shape, settings.tuned)
    flux, total = coarser, np.zeros_like(coarser)
    for done in range(settings.passes):
        if done or labels is None:
            guide = _in_counts(flux if done else _first_guide(bins, coarser, settings), bins)
            labels = cluster_patches(guide, patches, photons, settings, rng)
        layers = _layers(bins, flux, settings.poisson)
        rival = np.full(len(labels), np.inf, np.float32)
        if contest:
            values = coarser if settings.poisson else anscombe.expectation(coarser)
            loss = losses(layers[:, None], values.reshape(1, -1), settings.poisson)
            rival = patches.sums(loss.reshape(shape)) - margin
        fits, weights = fit_clusters(layers, patches, labels, rival, settings, rng)
        fitted = (fits / (weights + TINY)).reshape(shape)
        share = np.minimum(weights.reshape(shape) / cover, 1)
        fitted = fitted if settings.poisson else anscombe.inverse(fitted)
        flux = share * fitted + (1 - share) * coarser
        total += flux
    assert labels is not None
    if settings.tuned:  # the passes err in different places, so their mean beats the last
        flux = total / np.float32(settings.passes)
    return flux, len(np.unique(labels))


def _layers(bins: Observation, pilot: Floats, poisson: bool) -> Floats:
    if not poisson:
        layers = stabilised_layers(bins, pilot)
    elif bins.background is not None:
        layers = [bins.counts, bins.exposure_or_ones(), bins.background]
    else:
        layers = [bins.counts] if bins.exposure is None else [bins.counts, bins.exposure]
    return np.stack(layers).reshape(len(layers), -1)


def _first_guide(bins: Observation, coarser: Floats, settings: Settings) -> Floats:
    """The flux that the first pass clusters: smoothed, or as noisy as the paper takes it."""
    sigma = GUIDE_SIGMA if settings.tuned else 0
    source = gaussian(bins.counts - bins.background_or_zeros(), sigma)
    if bins.exposure is not None:
        prior_exposure = GUIDE_PRIOR / np.maximum(coarser, GUIDE_PRIOR)
        exposure = gaussian(bins.exposure, sigma) + prior_exposure
        source = np.divide(source + prior_exposure * coarser, exposure, dtype=np.float32)
    return np.maximum(source, 0)


def _in_counts(flux: Floats, bins: Observation) -> Floats:
    """`flux` as counts at the mean exposure of what was observed."""
    if bins.exposure is None:
        return flux
    return flux * np.float32(bins.exposure.sum() / np.count_nonzero(bins.exposure))
