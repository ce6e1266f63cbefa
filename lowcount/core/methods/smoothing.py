"""Symmetric filters with mirrored borders, which keep the total, and the Gaussian blur."""

from functools import lru_cache
from math import ceil, prod, sqrt

import numpy as np

from lowcount.core.methods.compiled import inlined, kernel
from lowcount.core.methods.observation import Floats, Observation

TRUNCATE = 4  # standard deviations, as in scipy.ndimage
WIDEST_DIRECT = 6  # a wider Gaussian is cheaper as a narrow one followed by one with holes
NOTHING = 1e-12  # a blurred exposure below this is no exposure


def gaussian(image: Floats, sigma: float) -> Floats:
    """Blur the last two axes. No tap is negative, and the cost grows as log `sigma`."""
    if sigma <= WIDEST_DIRECT:
        return filter_plane(image, gaussian_taps(sigma, ceil(TRUNCATE * sigma)))
    # After a blur as wide as the step, taps that far apart leave a ripple below 1e-7.
    step = int(2 * sigma / WIDEST_DIRECT)
    rest = sqrt(sigma**2 - step**2) / step
    return filter_plane(gaussian(image, step), gaussian_taps(rest, ceil(TRUNCATE * rest)), step)


def smoothed_flux(observation: Observation, sigma: float) -> Floats:
    """blur(counts − background) / blur(exposure), not clipped; 0 far from any exposure."""
    source = observation.counts
    if observation.background is not None:
        source = source - observation.background
    blurred = gaussian(source, sigma)
    if observation.exposure is None:
        return blurred
    return per_exposure(blurred, gaussian(observation.exposure, sigma))


def per_exposure(counts: Floats, exposure: Floats) -> Floats:
    """The ratio of two filtered maps, and 0 where the filter met no exposure."""
    return np.divide(counts, exposure, out=np.zeros_like(counts), where=exposure > NOTHING)


@lru_cache(maxsize=256)
def gaussian_taps(sigma: float, radius: int) -> Floats:
    """The taps from the centre outwards of a Gaussian that sums to 1."""
    taps = np.exp(-0.5 * (np.arange(radius + 1) / max(sigma, 1e-3)) ** 2)
    return (taps / (2 * taps.sum() - 1)).astype(np.float32)


def gaussian_peak(sigma: float) -> float:
    """The share of a photon that `gaussian` leaves in its own pixel."""
    return float(gaussian_taps(sigma, ceil(TRUNCATE * sigma))[0]) ** 2


def filter_plane(array: Floats, taps: Floats, step: int = 1) -> Floats:
    """Filter each of the last two axes."""
    return filter_axis(filter_axis(array, taps, -2, step), taps, -1, step)


def filter_axis(array: Floats, taps: Floats, axis: int, step: int = 1) -> Floats:
    """Filter one axis with `taps`, given from the centre outwards and `step` samples apart."""
    array = np.ascontiguousarray(array, np.float32)
    out = np.empty_like(array)
    if array.size:
        axis %= array.ndim
        shape = prod(array.shape[:axis]), array.shape[axis], prod(array.shape[axis + 1 :])
        _filter_middle(array.reshape(shape), taps, step, out.reshape(shape))
    return out


@inlined
def mirrored(index: int, size: int) -> int:
    """The sample that `index` stands for on an axis mirrored about its ends."""
    index %= 2 * size
    return index if index < size else 2 * size - 1 - index


@inlined
def add_pair(out: Floats, tap: np.float32, before: Floats, after: Floats) -> None:
    for i in range(out.size):
        out[i] += tap * (before[i] + after[i])


@kernel
def _filter_middle(array: Floats, taps: Floats, step: int, out: Floats) -> None:
    outer, size, inner = array.shape
    if inner > 1:
        for o in range(outer):
            for i in range(size):
                row, centre = out[o, i], array[o, i]
                for x in range(inner):
                    row[x] = taps[0] * centre[x]
                for k in range(1, taps.size):
                    before, after = mirrored(i - k * step, size), mirrored(i + k * step, size)
                    add_pair(row, taps[k], array[o, before], array[o, after])
        return
    lines, results = array.reshape(outer, size), out.reshape(outer, size)
    margin = min((taps.size - 1) * step, size)
    padded = np.empty(size + 2 * margin, np.float32)
    middle = padded[margin:]
    for o in range(outer):
        line, row = lines[o], results[o]
        for x in range(size):
            middle[x] = line[x]
            row[x] = taps[0] * line[x]
        for x in range(margin):
            padded[margin - 1 - x] = line[x]
            middle[size + x] = line[size - 1 - x]
        for k in range(1, taps.size):
            shift = k * step % (2 * size)  # the mirrored line has this period
            shift = min(shift, 2 * size - shift)
            add_pair(row, taps[k], padded[margin - shift :], padded[margin + shift :])
