"""Trials of what `auto` must not invent or hide in an image, shared with its benchmark."""

import numpy as np
from scipy.ndimage import gaussian_filter

from lowcount import denoise


def roughness_of_noise(level, size, seed):
    """The rms of the estimate of a flat sky about its mean, over that mean."""
    counts = np.random.default_rng(seed).poisson(level, (size, size))
    estimate = denoise(counts, seed=seed, workers=1)
    return float(estimate.std() / estimate.mean())


def aperture_fluxes(sky, sigma, seed, size=96):
    """What the estimate, and the counts, hold above the sky around a source of 100 photons."""
    rng = np.random.default_rng(seed)
    y, x = rng.integers(size // 3, 2 * size // 3, 2)
    point = np.zeros((size, size))
    point[y, x] = 1
    shares = gaussian_filter(point, sigma).ravel()
    counts = rng.poisson(sky, point.shape) + rng.multinomial(100, shares).reshape(point.shape)
    rows, columns = np.indices(point.shape)
    aperture = np.hypot(rows - y, columns - x) <= max(3, 3 * sigma)
    estimate = denoise(counts, seed=seed, workers=1)
    return float((estimate - sky)[aperture].sum()), float((counts - sky)[aperture].sum())


def source_field(sky, blur, size=256, seed=0):
    """Point sources with a power law of fluxes and a cluster, over a flat sky."""
    rng = np.random.default_rng(seed)
    points = np.zeros((size, size))
    number = size**2 // 1000
    points[tuple(rng.integers(0, size, (2, number)))] = 4 / rng.uniform(0.005, 1, number)
    y, x = np.indices(points.shape) / size
    cluster = 8 * (1 + ((x - 0.4) ** 2 + 2 * (y - 0.6) ** 2) / 0.08**2) ** -1.5
    blurred = 0.8 * gaussian_filter(points, blur) + 0.2 * gaussian_filter(points, 3 * blur)
    return sky * (1 + cluster) + blurred


def divergence(estimate, truth):
    """The likelihood lost against the truth, in nats a photon."""
    seen = truth > 0
    rate, truth = 0.999 * estimate[seen] + 0.001 * truth.mean(), truth[seen]
    return float((truth * np.log(truth / rate) - truth + rate).sum() / truth.sum())
