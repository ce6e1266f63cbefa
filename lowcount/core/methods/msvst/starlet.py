"""The isotropic undecimated wavelet transform in any dimension, and the noise of its bands."""

from functools import cache, lru_cache, reduce

import numpy as np
from numpy.typing import NDArray

from lowcount.core.methods.observation import Floats
from lowcount.core.methods.smoothing import filter_axis

Doubles = NDArray[np.float64]

B3 = np.array([6, 4, 1], np.float32) / np.float32(16)  # equation 8, from the centre outwards
NO_VARIANCE = 1e-12  # what rounding leaves of a band that is wider than the array


def smooth(array: Floats, scale: int) -> Floats:
    """From the approximation at `scale` to the next one (equation 6)."""
    for axis in range(array.ndim):
        array = filter_axis(array, B3, axis, 2**scale)
    return array


@cache
def scaling_function(scale: int) -> Doubles:
    """The one-dimensional filter that leads from the counts to the approximation at `scale`."""
    if scale == 0:
        return np.ones(1)
    holes = np.zeros(2 ** (scale + 1) + 1)
    holes[:: 2 ** (scale - 1)] = [*B3[:0:-1], *B3]
    return np.convolve(scaling_function(scale - 1), holes)


def moments(scale: int, dimensions: int) -> Doubles:
    """τ₂ and τ₃, the sums of the squares and the cubes of that filter. τ₁ is 1."""
    return np.array([(scaling_function(scale) ** k).sum() ** dimensions for k in (2, 3)])


def offset(tau: Doubles) -> np.float32:
    """c of equation 5, with which √(approximation + c) has the variance τ₂ / 4."""
    return np.float32(max(7 * tau[0] / 8 - tau[1] / (2 * tau[0]), 0))


@lru_cache(maxsize=2)
def inverse_deviations(shape: tuple[int, ...], scales: int) -> list[Floats]:
    """1 / σ of each stabilised detail band and then of the coarse one (proposition 1).

    They are maps, since a mirrored border counts photons twice and so adds noise.
    """

    def covariance(first: int, second: int) -> Doubles:
        return reduce(np.multiply.outer, [_overlap(first, second, size) for size in shape])

    def invert(variance: Doubles) -> Floats:
        return (2 / np.sqrt(np.where(variance > NO_VARIANCE, variance, np.inf))).astype(np.float32)

    details = [
        invert(covariance(j, j) + covariance(j + 1, j + 1) - 2 * covariance(j, j + 1))
        for j in range(scales)
    ]
    return [*details, invert(covariance(scales, scales))]


def _overlap(first: int, second: int, size: int) -> Doubles:
    """The inner product of two scaling functions at each place on a mirrored axis."""
    product = np.convolve(scaling_function(first), scaling_function(second))
    lags = np.arange(product.size) - product.size // 2
    folded = np.bincount(lags % (2 * size), product, 2 * size)
    return folded[0] + folded[1::2]
