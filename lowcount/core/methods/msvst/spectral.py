"""The spectral half of the 2D+1D transform, for one channel at a time.

The two halves commute, so a channel needs only its approximations along the spectrum: a few
images, each a weighted sum of channels. They are summed in the order of the channels, which makes
them the same in any block. Each is scaled to the channel's own flux, so that a detail is a
departure from the mean spectrum and a steep spectrum is no detail at all.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lowcount.core.methods.compiled import kernel
from lowcount.core.methods.msvst.starlet import Doubles, scaling_function
from lowcount.core.methods.observation import SLAB_VOXELS, Cube, Floats, Observation

# Sigmas of the background. A smaller excess is noise, and would set the sources' spectrum.
LEAST_EXCESS = 3


@dataclass(frozen=True)
class Levels:
    """A channel, followed by its ever smoother approximations along the spectrum."""

    images: list[Observation]
    covariance: Doubles
    """Between the levels, in units of the channel's variance. The diagonal is τ₂."""
    skew: Doubles
    """τ₃ of each level."""

    @classmethod
    def alone(cls, observation: Observation) -> "Levels":
        return cls([observation], np.ones((1, 1)), np.ones(1))


def mean_spectra(cube: Cube) -> Doubles:
    """The mean flux, and the mean count of an observed pixel, in each channel."""
    spectra = np.zeros((2, cube.shape[0]))
    for channels, slab in cube.slabs():
        for index, channel in enumerate(channels):
            image = slab[index]
            exposure, total = image.exposure_or_ones(), image.counts.sum(dtype=np.float64)
            if total > 0:
                background = image.background_or_zeros().sum(dtype=np.float64)
                source = max(total - background, LEAST_EXCESS * np.sqrt(background))
                spectra[0, channel] = source / exposure.sum(dtype=np.float64)
                spectra[1, channel] = total / np.count_nonzero(exposure)
    return spectra


def spectral_levels(cube: Cube, channels: range, spectra: Doubles, scales: int) -> Iterator[Levels]:
    """The levels of each channel in turn, holding a few slabs at most."""
    depth = max(1, SLAB_VOXELS // (cube.shape[1] * cube.shape[2]))
    group = max(1, 2 * depth // scales)
    for start in range(0, len(channels), group):
        yield from _group_levels(cube, channels[start : start + group], spectra, scales, depth)


def _group_levels(
    cube: Cube, channels: range, spectra: Doubles, scales: int, depth: int
) -> Iterator[Levels]:
    reach = scaling_function(scales).size // 2
    near = range(max(channels.start - reach, 0), min(channels.stop + reach, cube.shape[0]))
    shape = len(channels), scales, *cube.shape[1:]
    weights = np.zeros((2, len(near), len(channels), scales), np.float32)
    noises: list[tuple[Doubles, Doubles] | None] = []
    for index, channel in enumerate(channels):
        others = np.arange(max(channel - reach, 0), min(channel + reach + 1, cube.shape[0]))
        flux, counts = spectra[:, others]
        if spectra[0, channel] == 0:
            noises.append(None)
            continue
        taps = np.stack([_taps(channel, j, others, cube.shape[0]) for j in range(scales + 1)])
        taps *= spectra[0, channel] / (taps * flux).sum(axis=1, keepdims=True)
        weights[0, others - near.start, index] = taps[1:].T
        weights[1, others - near.start, index] = (taps[1:] * flux / spectra[0, channel]).T
        means = (taps * counts).sum(axis=1)
        products = (taps[:, None] * taps * counts).sum(axis=2) / np.sqrt(np.outer(means, means))
        noises.append((products, (taps**3 * counts).sum(axis=1) / means))

    own = cube.read(channels.start, channels.stop)
    sums = own.map(lambda _: np.zeros(shape, np.float32))
    for start in range(near.start, near.stop, depth):
        slab = cube.read(start, min(start + depth, near.stop))
        for array, total, weight in (
            (slab.counts, sums.counts, weights[0]),
            (slab.background, sums.background, weights[0]),
            (slab.exposure, sums.exposure, weights[1]),
        ):
            if array is not None and total is not None:
                rows = weight.reshape(len(near), -1)[start - near.start :]
                _add_channels(array.reshape(len(array), -1), rows, total.reshape(rows.shape[1], -1))
    del slab
    for index, noise in enumerate(noises):
        if noise is None:
            yield Levels.alone(own[index])
        else:
            yield Levels([own[index], *(sums[index, j] for j in range(scales))], *noise)


def _taps(channel: int, scale: int, others: np.ndarray, size: int) -> Doubles:
    """The weights of `others` in the approximation of `channel`, on a mirrored spectrum."""
    taps = scaling_function(scale)
    places = (channel + np.arange(taps.size) - taps.size // 2) % (2 * size)
    places = np.minimum(places, 2 * size - 1 - places) - others[0]
    return np.bincount(places, taps, others.size).astype(np.float64)


@kernel
def _add_channels(images: Floats, weights: Floats, sums: Floats) -> None:
    for row in range(sums.shape[0]):
        total = sums[row]
        for channel in range(images.shape[0]):
            weight, image = weights[channel, row], images[channel]
            if weight != 0:
                for x in range(total.size):
                    total[x] += weight * image[x]
