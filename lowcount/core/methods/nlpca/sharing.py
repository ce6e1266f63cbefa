"""What the channels of a cube share: an image, its clusters, and how its colour varies.

A channel is then fitted as a correction to that model. The model enters as exposure does, as a
known factor of the expected counts.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from lowcount.core.methods.interface import Prepared
from lowcount.core.methods.nlpca.bins import bin_sums, enlarged
from lowcount.core.methods.nlpca.clustering import cluster_patches
from lowcount.core.methods.nlpca.options import NlpcaOptions
from lowcount.core.methods.nlpca.scales import Fit, bin_widths, cluster_count, fit_flux, patches_at
from lowcount.core.methods.observation import Cube, Floats, Observation

MOST_BANDS = 8
BAND_BIN = 2
BAND_VOXELS = 1 << 19
FLOOR = np.float32(1e-3)


def learn_shared(
    cube: Cube, options: NlpcaOptions, poisson: bool, rng: np.random.Generator
) -> Prepared:
    total, photons = _channel_sum(cube)
    if not photons.any():
        return Prepared()
    fit = fit_flux(total, bin_widths(cube.shape, photons.sum(), options), options, poisson, rng)
    image = _positive(fit.flux)
    arrays = {"image": image}
    notes = {"channel_sum": fit.notes()}
    for width in bin_widths(cube.shape, photons.mean(), options):
        guide = bin_sums(image, width) / bin_sums(np.ones_like(image), width)
        arrays[f"labels_{width}"] = cluster_patches(
            guide,
            patches_at(guide.shape, width, options),
            cluster_count(photons.mean(), options),
            options.divergence == "poisson",
            rng,
        )
    if options.channels == "joint":
        band_of = _bands(photons)
        width = max(BAND_BIN, options.binning)
        while (band_of[-1] + 1) * image.size > BAND_VOXELS * width**2:
            width *= 2
        bands = _band_sums(cube, image, band_of, width)
        small = options.model_copy(update={"patch": (options.patch + 1) // 2, "binning": 1})
        widths = bin_widths(bands.counts.shape, photons.sum() / len(bands.counts), small)
        fit = fit_flux(bands, widths, small, poisson, rng)
        weights = photons + 1e-6
        middles = np.bincount(band_of, weights * np.arange(len(photons))) / np.bincount(
            band_of, weights
        )
        arrays["colour"] = _positive(fit.flux)
        arrays["band"] = np.interp(np.arange(len(photons)), middles, np.arange(len(middles)))
        notes["bands"] = {"count": len(middles), "binning": width, **fit.notes()}
    return Prepared(arrays, notes)


def fit_channel(
    observation: Observation,
    channel: int,
    prepared: Prepared,
    options: NlpcaOptions,
    poisson: bool,
    rng: np.random.Generator,
) -> Fit:
    model = prepared.arrays["image"]
    if "colour" in prepared.arrays:
        colour, place = prepared.arrays["colour"], float(prepared.arrays["band"][channel])
        low, share = int(place), np.float32(place % 1)
        plane = (1 - share) * colour[low] + share * colour[min(low + 1, len(colour) - 1)]
        model = model * enlarged(plane[None], prepared.notes["bands"]["binning"], *model.shape[1:])
    labels = {
        int(name.removeprefix("labels_")): array
        for name, array in prepared.arrays.items()
        if name.startswith("labels_")
    }
    relative = replace(observation, exposure=observation.exposure_or_ones() * model)
    fit = fit_flux(relative, sorted(labels, reverse=True), options, poisson, rng, labels)
    return replace(fit, flux=fit.flux * model)


def _positive(flux: Floats) -> Floats:
    flux = flux + FLOOR * flux.mean()
    return flux / flux.max()


def _brightness(slab: Observation, exposure: Floats) -> Floats:
    """Each channel's flux if it were flat, as `(channel, 1, 1)`, and at least its own error."""
    photons, background, seen = (
        array.sum(axis=(1, 2), dtype=np.float64, keepdims=True)
        for array in (slab.counts, slab.background_or_zeros(), exposure)
    )
    source = np.maximum(photons - background, np.sqrt(photons))
    return np.divide(source, seen, np.zeros_like(seen), where=seen > 0).astype(np.float32)


def _channel_sum(cube: Cube) -> tuple[Observation, NDArray[np.float64]]:
    """The sum of the channels, each one's exposure weighted by the spectrum, and their counts."""
    counts, exposure, background = np.zeros((3, 1, *cube.shape[1:]), np.float32)
    photons = np.zeros(cube.shape[0])
    for channels, slab in cube.slabs():
        photons[channels] = slab.counts.sum(axis=(1, 2), dtype=np.float64)
        counts += slab.counts.sum(axis=0)
        if slab.exposure is not None:
            exposure += (_brightness(slab, slab.exposure) * slab.exposure).sum(axis=0)
        if slab.background is not None:
            background += slab.background.sum(axis=0)
    return _observation(counts, exposure, background), photons


def _bands(photons: NDArray[np.float64]) -> NDArray[np.intp]:
    """The band of each channel: runs of channels with about equal shares of the photons."""
    middles = (np.cumsum(photons) - photons / 2) / photons.sum()
    bands = np.minimum(middles * MOST_BANDS, MOST_BANDS - 1).astype(int)
    return np.unique(bands, return_inverse=True)[1]


def _band_sums(cube: Cube, image: Floats, band_of: NDArray[np.intp], width: int) -> Observation:
    """Binned bands, with the counts that image × spectrum predicts as their exposure."""
    sums = np.zeros((3, band_of[-1] + 1, *bin_sums(image, width).shape[1:]), np.float32)
    for channels, slab in cube.slabs():
        seen = slab.exposure_or_ones() * image
        seen *= _brightness(slab, seen)
        for total, planes in zip(sums, (slab.counts, seen, slab.background), strict=True):
            if planes is not None:
                for channel, plane in zip(channels, bin_sums(planes, width), strict=True):
                    total[band_of[channel]] += plane
    return _observation(*sums)


def _observation(counts: Floats, exposure: Floats, background: Floats) -> Observation:
    return Observation(
        counts,
        exposure / exposure.max() if exposure.any() else None,
        background if background.any() else None,
    )
