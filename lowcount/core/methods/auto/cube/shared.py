"""What the channels share: flux = spectrum(channel) × image(y, x) × colour(band, y, x)."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lowcount.core.methods.auto.cube.colours import fit_colours
from lowcount.core.methods.auto.cube.planes import Planes, cell_width, enlarge, images
from lowcount.core.methods.auto.cube.spectrum import cube_sums, fit_spectrum
from lowcount.core.methods.auto.evidence import TINY
from lowcount.core.methods.bins import binned
from lowcount.core.methods.excess import Doubles
from lowcount.core.methods.interface import Seed
from lowcount.core.methods.observation import Cube, Floats, Observation
from lowcount.core.methods.stages import stage

BANDS = 32

Fluxes = Iterator[tuple[int, Observation, Floats]]


class Optics:
    """What a PSF would change. Without one, all channels show the same image."""

    def fit(self, total: Planes, spectrum: Doubles, seed: Seed) -> tuple[Floats, dict[str, Any]]:
        """The image behind the sum of the channels, and the fit's notes."""
        return total.denoised_ratio(seed)

    def shown(self, image: Floats, channel: int) -> Floats:
        """That image as one channel shows it."""
        return image


PLAIN = Optics()


class Shared(NamedTuple):
    """A model of the flux in every channel. Its fields are stored between the two steps."""

    spectrum: Doubles
    image: Floats
    bands: NDArray[np.int64]
    """The band of each channel."""
    colours: Floats
    """A ratio for each band, in cells that are wider than pixels where the plane is large."""

    def fluxes(self, cube: Cube, channels: range, optics: Optics = PLAIN) -> Fluxes:
        """Each of `channels` with its flux."""
        width, band, plane = cell_width(len(self.colours), cube.shape), -1, self.image
        for channel, observed in images(cube, channels):
            if self.bands[channel] != band:
                band = self.bands[channel]
                plane = self.image * enlarge(self.colours[band][None], cube.shape, width)[0]
            yield (
                channel,
                observed,
                optics.shown(plane, channel) * np.float32(self.spectrum[channel]),
            )


def fit_shared(
    cube: Cube, spectrum: Doubles, seed: Seed, optics: Optics = PLAIN
) -> tuple[Shared, dict[str, Any]]:
    """Denoise the sum of the channels, share it out among them, and colour it."""
    spectrum = spectrum / spectrum.sum()
    total = Planes.of_cube(cube, np.zeros(len(spectrum), np.int64), 1, spectrum.item)
    image, notes = optics.fit(total, spectrum, seed)
    with stage("colours"):
        weight = total.source_share(image)
        sums = cube_sums(cube, partial(optics.shown, image), weight)
        spectrum = fit_spectrum(*sums)
        # The channels must add up to the image, whatever the background leaves of their totals.
        spectrum *= ((weight * image * total.source).sum() + TINY) / (spectrum @ sums[1] + TINY)
        bands = choose_bands(spectrum)
        depth = int(bands[-1]) + 1
        width = cell_width(depth, cube.shape)
        planes = Planes.of_cube(
            cube, bands, width, lambda c: optics.shown(image, c) * np.float32(spectrum[c])
        )
        cells = binned(Observation(image), width)
        colours = fit_colours(planes, cells.counts / cells.exposure_or_ones())
    return Shared(spectrum, image, bands, colours), {"bands": depth, **notes}


def choose_bands(spectrum: Doubles) -> NDArray[np.int64]:
    """The band of each channel: halfway between equal widths and equal fluxes."""
    if len(spectrum) <= BANDS:
        return np.arange(len(spectrum))
    share = (spectrum / (spectrum.sum() or 1) + 1 / len(spectrum)) / 2
    return np.unique((BANDS * (np.cumsum(share) - share / 2)).astype(int), return_inverse=True)[1]
