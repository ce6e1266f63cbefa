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
        return filter_plane(image, gaussian_taps(sigma))
    # After a blur as wide as the step, taps that far apart leave a ripple below 1e-7.
    step = int(2 * sigma / WIDEST_DIRECT)
    rest = sqrt(sigma**2 - step**2) / step
    return filter_plane(gaussian(image, step), gaussian_taps(rest), step)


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
def gaussian_taps(sigma: float, radius: int | None = None) -> Floats:
    """The taps from the centre outwards of a Gaussian that sums to 1."""
    radius = ceil(TRUNCATE * sigma) if radius is None else radius
    taps = np.exp(-0.5 * (np.arange(radius + 1) / max(sigma, 1e-3)) ** 2)
    return (taps / (2 * taps.sum() - 1)).astype(np.float32)


def gaussian_peak(sigma: float) -> float:
    """The share of a photon that `gaussian` leaves in its own pixel."""
    return float(gaussian_taps(sigma)[0]) ** 2


def filter_plane(array: Floats, taps: Floats, step: int = 1, *, mirror: bool = True) -> Floats:
    """Filter each of the last two axes. Without `mirror` there are zeros beyond the borders."""
    array = np.ascontiguousarray(array, np.float32)
    out = np.empty_like(array)
    if array.size:
        shape = -1, *array.shape[-2:]
        _filter_planes(array.reshape(shape), taps, step, mirror, out.reshape(shape))
    return out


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
def _filter_planes(planes: Floats, taps: Floats, step: int, mirror: bool, out: Floats) -> None:
    """Both axes a row at a time, so that what lies between them stays in the cache."""
    width = planes.shape[2]
    margin = min((taps.size - 1) * step, width)
    padded, zeros = np.zeros(width + 2 * margin, np.float32), np.zeros(width, np.float32)
    line = padded[margin : margin + width]
    for z in range(planes.shape[0]):
        for y in range(planes.shape[1]):
            _across_rows(planes[z], y, taps, step, mirror, zeros, line)
            _along_line(padded, taps, step, mirror, out[z, y])


@kernel
def _filter_middle(array: Floats, taps: Floats, step: int, out: Floats) -> None:
    outer, size, inner = array.shape
    if inner > 1:
        for o in range(outer):
            for i in range(size):
                _across_rows(array[o], i, taps, step, True, array[o, i], out[o, i])
        return
    lines, results = array.reshape(outer, size), out.reshape(outer, size)
    margin = min((taps.size - 1) * step, size)
    padded = np.empty(size + 2 * margin, np.float32)
    middle = padded[margin:]
    for o in range(outer):
        for x in range(size):
            middle[x] = lines[o, x]
        _along_line(padded, taps, step, True, results[o])


@inlined
def _across_rows(
    rows: Floats, y: int, taps: Floats, step: int, mirror: bool, beyond: Floats, out: Floats
) -> None:
    size, centre = len(rows), rows[y]
    for x in range(out.size):
        out[x] = taps[0] * centre[x]
    for k in range(1, taps.size):
        up, down = y - k * step, y + k * step
        before = rows[up] if up >= 0 else rows[mirrored(up, size)] if mirror else beyond
        after = rows[down] if down < size else rows[mirrored(down, size)] if mirror else beyond
        add_pair(out, taps[k], before, after)


@inlined
def _along_line(padded: Floats, taps: Floats, step: int, mirror: bool, out: Floats) -> None:
    """Filter the middle of `padded`. Its margins are filled here if they `mirror` it."""
    size = out.size
    margin = (padded.size - size) // 2
    line = padded[margin:]
    for x in range(size):
        out[x] = taps[0] * line[x]
    for x in range(margin if mirror else 0):
        padded[margin - 1 - x] = line[x]
        line[size + x] = line[size - 1 - x]
    for k in range(1, taps.size):
        shift = k * step
        if shift > size:
            if not mirror:
                break
            shift %= 2 * size  # the mirrored line has this period
            shift = min(shift, 2 * size - shift)
        add_pair(out, taps[k], padded[margin - shift :], padded[margin + shift :])
