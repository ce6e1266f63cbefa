"""The stabilised wavelet bands of a channel (equation 11), with exposure and background."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from lowcount.core.methods.msvst import starlet
from lowcount.core.methods.msvst.spectral import Levels
from lowcount.core.methods.observation import Floats, Observation
from lowcount.core.methods.smoothing import per_exposure


@dataclass(frozen=True)
class Approximation:
    """An observation, smoothed to one spatial scale and one spectral level."""

    smoothed: Observation
    offset: np.float32

    @cached_property
    def root(self) -> Floats:
        return np.sqrt(self.smoothed.counts + self.offset)

    @cached_property
    def flux(self) -> Floats:
        image = self.smoothed
        source = image.counts if image.background is None else image.counts - image.background
        return source if image.exposure is None else per_exposure(source, image.exposure)

    def root_of(self, image: Observation) -> Floats:
        """What `image` would hold, stabilised, if its flux were that of this approximation."""
        return np.sqrt(np.maximum(image.expected(self.flux), 0) + self.offset)


@dataclass(frozen=True)
class Band:
    """A difference of approximations. The coarse band has only one, and is never tested."""

    scale: int
    level: int
    corners: list[tuple[int, Approximation]]
    """Signs and approximations; the last is the smoothest."""
    inverse_deviation: Floats

    @property
    def is_coarse(self) -> bool:
        return len(self.corners) == 1

    @property
    def flux(self) -> Floats:
        """The coefficients of the ordinary transform."""
        return _signed_sum([(sign, corner.flux) for sign, corner in self.corners])

    @cached_property
    def stabilised(self) -> Floats:
        """The stabilised coefficients, less what exposure and background make of an even flux."""
        smoothest = self.corners[-1][1]
        terms = [(sign, corner.root) for sign, corner in self.corners]
        if smoothest.smoothed.exposure is not None or smoothest.smoothed.background is not None:
            terms += [(-sign, smoothest.root_of(corner.smoothed)) for sign, corner in self.corners]
        return _signed_sum(terms)

    @cached_property
    def significance(self) -> Floats:
        """The coefficients in standard deviations."""
        return self.stabilised * self.inverse_deviation


def bands(levels: Levels, scales: int) -> Iterator[Band]:
    """Every band, the coarse one last. An approximation is dropped after its last use."""
    shape = levels.images[0].counts.shape
    deviations = starlet.inverse_deviations(shape, scales)
    moments = np.column_stack([levels.covariance.diagonal(), levels.skew])

    def approximation(image: Observation, scale: int, level: int) -> Approximation:
        tau = moments[level] * starlet.moments(scale, len(shape))
        return Approximation(image, starlet.offset(tau))

    held = {(0, k): approximation(image, 0, k) for k, image in enumerate(levels.images)}
    for scale, level in np.ndindex(scales + 1, len(moments)):
        spatial = [(1, scale), (-1, scale + 1)][: scales + 1 - scale]
        spectral = [(1, level), (-1, level + 1)][: len(moments) - level]
        for _, k in spectral:
            if scale < scales and (scale + 1, k) not in held:
                image = held[scale, k].smoothed.map(partial(starlet.smooth, scale=scale))
                held[scale + 1, k] = approximation(image, scale + 1, k)
        variance = sum(a * b * levels.covariance[i, k] for a, i in spectral for b, k in spectral)
        factor = np.float32(variance**-0.5 if variance > starlet.NO_VARIANCE else 0)
        corners = [(a * b, held[j, k]) for a, j in spatial for b, k in spectral]
        yield Band(scale, level, corners, deviations[scale] * factor)
        del held[scale, level]


def _signed_sum(terms: list[tuple[int, Floats]]) -> Floats:
    total = terms[0][1]
    for sign, term in terms[1:]:
        total = total + term if sign > 0 else total - term
    return total
