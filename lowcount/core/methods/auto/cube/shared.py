"""What the channels share: flux = spectrum(channel) × image(y, x) × colour(band, y, x)."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil

import numpy as np
from numpy.typing import NDArray

from lowcount.core.methods.auto.blend import Doubles
from lowcount.core.methods.auto.cube.colours import by_brightness, by_position
from lowcount.core.methods.auto.cube.planes import (
    TINY,
    Planes,
    Stack,
    coarsen,
    denoised_ratio,
    enlarge,
    fitting_level,
    flat_sum,
    images,
    scaled,
)
from lowcount.core.methods.auto.cube.spectrum import fit_spectrum
from lowcount.core.methods.interface import Seed
from lowcount.core.methods.observation import Cube, Floats, Observation

BANDS = 32
GROUP = 16  # neighbouring channels whose colours are corrected together, within the bands
CELL_COUNTS = 0.25  # cells widen until a typical photon's holds this many; less shows no colour
FLOOR = 1e-3  # of the image, relative to its mean: a ratio cannot raise 0
COLOURS = ("brightness, then position", "position, then brightness")


@dataclass(frozen=True)
class Shared:
    """A model of the source in every channel. Its fields are stored between the two steps."""

    spectrum: Doubles
    image: Floats
    bands: NDArray[np.int64]
    """The band of each channel."""
    colours: Floats
    """A ratio for each band, in cells that are wider than pixels where the plane is large."""
    totals: Doubles
    """The source's counts in each channel."""

    def sources(self, cube: Cube, channels: range) -> Iterator[tuple[int, Observation, Floats]]:
        """Each of `channels`, with the counts that the source is expected to give in it."""
        count = len(self.bands)
        depth = group_depth(count)
        for start in range(channels.start - channels.start % depth, channels.stop, depth):
            group = range(start, min(start + depth, count))
            totals, stack, ratios = self.totals[group], None, None
            if count > len(self.colours) and totals.any():  # bands average over their channels
                stack = self._stack(cube, group)
                ratios = by_position(stack.planes)
                totals = totals * _mean_ratios(stack.planes, ratios)
                totals *= self.totals[group].sum() / totals.sum()
            wanted = range(max(start, channels.start), min(group.stop, channels.stop))
            for channel, image, flux in self._of_bands(cube, wanted):
                if stack and ratios is not None:
                    flux *= enlarge(ratios[channel - start], flux.shape, stack.level)
                source = flux if image.exposure is None else flux * image.exposure
                yield channel, image, scaled(source, totals[channel - start])

    def _of_bands(self, cube: Cube, channels: range) -> Iterator[tuple[int, Observation, Floats]]:
        level, band, plane = fitting_level(len(self.colours), cube.shape), -1, self.image
        for channel, image in images(cube, channels):
            if self.bands[channel] != band:
                band = self.bands[channel]
                plane = self.image * enlarge(self.colours[band], cube.shape, level)
            yield channel, image, plane * np.float32(self.spectrum[channel])

    def _stack(self, cube: Cube, group: range) -> Stack:
        """The channels of `group` beside this model, in cells wide enough to show a colour."""
        image = self.image.ravel().astype(np.float64)
        typical = self.spectrum[group].mean() * (image @ image) / image.sum()
        sparse = min(ceil(np.log(CELL_COUNTS / typical) / np.log(4)), max(cube.shape).bit_length())
        stack = Stack(len(group), cube.shape, max(fitting_level(len(group), cube.shape), sparse))
        for channel, observed, flux in self._of_bands(cube, group):
            stack.add(channel - group.start, observed, flux)
        return stack


@dataclass(frozen=True)
class Outline:
    """The model before it has colours, and the counts from which to learn them."""

    spectrum: Doubles
    image: Floats
    bands: NDArray[np.int64]
    planes: Planes
    sums: Doubles
    """The counts, the source and the background of each channel."""

    @classmethod
    def fit(cls, cube: Cube, bands: NDArray[np.int64], seed: Seed, *, quick: bool) -> "Outline":
        counts, exposure, background = channel_sums(cube)
        image = _image(cube, fit_spectrum(counts, exposure, background), seed, quick)
        # Exposure counts for more where the sky is bright.
        seen = np.array([_sum(image, observed.exposure) for _, observed in images(cube)])
        spectrum = fit_spectrum(counts, seen, background)
        depth = int(bands[-1]) + 1
        stack = Stack(depth, cube.shape, fitting_level(depth, cube.shape))
        for channel, observed in images(cube):
            stack.add(bands[channel], observed, image * np.float32(spectrum[channel]))
        return cls(
            spectrum, image, bands, stack.planes, np.array([counts, spectrum * seen, background])
        )

    def colours(self, name: str) -> Floats:
        """The candidate of COLOURS with this name."""
        planes = self.planes
        if not planes.counts.any():
            return np.ones_like(planes.counts)
        level = fitting_level(len(planes.counts), self.image.shape)
        image = coarsen(self.image, level) / coarsen(np.ones_like(self.image), level)
        if name == "brightness, then position":
            ratio = by_brightness(planes, image)
            return ratio * by_position(planes.times(ratio))
        ratio = by_position(planes)
        return ratio * by_brightness(planes.times(ratio), image)

    def with_colours(self, colours: Floats) -> Shared:
        """The whole model. A region's colour shows in the field's spectrum, which is refitted."""
        counts, source, background = self.sums
        source = source * _mean_ratios(self.planes, colours)[self.bands]
        totals = source * fit_spectrum(counts, source, background)
        totals *= max(counts.sum() - background.sum(), 0) / (totals.sum() or 1)
        return Shared(self.spectrum, self.image, self.bands, colours, totals)


def group_depth(channels: int) -> int:
    """How many channels each group has, if they are as equal as GROUP allows."""
    return ceil(channels / ceil(channels / GROUP))


def channel_sums(cube: Cube) -> Doubles:
    """Three rows: the counts, the exposure and the background of each channel."""
    pixels = cube.shape[1] * cube.shape[2]
    return np.array(
        [
            (
                _sum(image.counts),
                pixels if image.exposure is None else _sum(image.exposure),
                0 if image.background is None else _sum(image.background),
            )
            for _, image in images(cube)
        ]
    ).T


def choose_bands(counts: Doubles) -> NDArray[np.int64]:
    """The band of each channel: halfway between equal widths and equal numbers of photons."""
    if len(counts) <= BANDS:
        return np.arange(len(counts))
    share = (counts / (counts.sum() or 1) + 1 / len(counts)) / 2
    return np.unique((BANDS * (np.cumsum(share) - share / 2)).astype(int), return_inverse=True)[1]


def _image(cube: Cube, spectrum: Doubles, seed: Seed, quick: bool) -> Floats:
    """The denoised sum of the channels, as a positive flux of mean 1."""
    summed = flat_sum(cube, spectrum / spectrum.sum(), range(cube.shape[0]))
    flux = denoised_ratio(*summed, seed, quick=quick)
    return flux / (flux.mean() + TINY) + np.float32(FLOOR)


def _mean_ratios(planes: Planes, ratios: Floats) -> Doubles:
    before, after = (
        source.sum(axis=(1, 2), dtype=np.float64) + TINY
        for source in (planes.source, planes.source * ratios)
    )
    return np.asarray(after / before)


def _sum(image: Floats, weights: Floats | None = None) -> float:
    return float((image if weights is None else image * weights).sum(dtype=np.float64))
