"""Kernels whose every pixel is known, and the moments of those that come back."""

import json

import numpy as np
from scipy.special import ndtr

import lowcount
from tests.core.readers.samples import SKY

PIXEL = SKY["CDELT2"]


def gaussian(sigma, size=25, centre=None):
    """Integrated over pixels. Each argument is one number, or a pair for y and x."""
    sigma, size = np.broadcast_to(sigma, 2), np.broadcast_to(size, 2)
    centre = (size - 1) / 2 if centre is None else np.broadcast_to(centre, 2)
    parts = zip(size, centre, sigma, strict=True)
    return np.outer(*(np.diff(ndtr((np.arange(n + 1) - 0.5 - at) / s)) for n, at, s in parts))


def kernels(path, psf, **options):
    return lowcount.read(path, psf=psf, **options).psf.values


def record(path, psf, **options):
    return json.loads(lowcount.read(path, psf=psf, **options).attrs["psf"])


def misfit(kernel, sigma):
    """The largest difference from a centred Gaussian, as a share of its peak."""
    kernel = np.squeeze(kernel)
    truth = gaussian(sigma, kernel.shape)
    return np.abs(kernel - truth).max() / truth.max()


def moments(kernel):
    """The centroid from the middle, and the covariance, both for y and x."""
    kernel = np.squeeze(kernel)
    places = np.indices(kernel.shape).reshape(2, -1) - len(kernel) // 2
    weights = kernel.ravel()
    return np.average(places, 1, weights), np.cov(places, aweights=weights, bias=True)


def sigmas(cube):
    """Of each plane, less what the pixels add."""
    return [np.sqrt(moments(kernel)[1][0, 0] - 1 / 12) for kernel in cube]
