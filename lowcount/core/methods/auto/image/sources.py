"""Compact sources, whose photons every smoother spreads a little."""

from math import ceil, log
from typing import NamedTuple

import numpy as np

from lowcount.core.methods.auto.image.evidence import SURPRISE, deviance, kernel_area
from lowcount.core.methods.observation import Floats, Observation
from lowcount.core.methods.smoothing import gaussian, gaussian_peak, smoothed_flux

SIGMAS = (0.4, 0.7, 1, 1.4, 2, 2.8, 4)  # pixels, of the matched filters
WIDER = 5.6  # what stands out more at this width is not compact
SURROUND = 6  # widths of the filter, over which the sky around a source is a mean
APERTURE = 3  # likewise, the radius that holds 99% of a Gaussian
NARROWEST = 0.7  # the least width that sets an aperture
RIM = 1.4  # aperture radii, out to which the sky next to a source is read
ALONE = 0.3  # of a source's height: a rim that rises further is a ridge or a neighbour
CORE = APERTURE**2 / 2  # missing counts go in under the filter: exp(-CORE r²), r in aperture radii


class Source(NamedTuple):
    y: int
    x: int
    sigma: float


def find_sources(observation: Observation) -> list[Source]:
    """The peaks that stand out from their surroundings beyond chance, faintest first."""
    shape = observation.counts.shape
    best, widths = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    for sigma in (*SIGMAS, WIDER):
        area = kernel_area(sigma, shape)
        sky = np.maximum(smoothed_flux(observation, SURROUND * max(sigma, 1)), 0)
        counts = gaussian(observation.counts, sigma) * area
        model = gaussian(observation.expected(sky), sigma) * area
        least = 2 * (log(max(counts.size / area.max(), 1)) + SURPRISE)
        # The deviance is below χ², which is the cheaper.
        pixels = np.flatnonzero(counts - model > np.sqrt(least * model))
        seen, sky = counts.ravel()[pixels], model.ravel()[pixels]
        # This is largest where the filter is as wide as the source.
        response = (seen - sky) / np.sqrt(area.ravel()[pixels])
        # Bennett's bound: a photon at the filter's centre counts for more than one.
        most = area.max() * gaussian_peak(sigma)
        power = deviance(sky + most * (seen - sky), sky) / most**2
        better = (power > least) & (response > best.ravel()[pixels])
        best.ravel()[pixels[better]], widths.ravel()[pixels[better]] = response[better], sigma
    ys, xs = np.nonzero((best == _largest_around(best)) & (best > 0) & (widths < np.float32(WIDER)))
    order = np.argsort(best[ys, xs], kind="stable")
    return [Source(y, x, float(widths[y, x])) for y, x in zip(ys[order], xs[order], strict=True)]


def keep_photometry(observation: Observation, expected: Floats, sources: list[Source]) -> Floats:
    """Give each source's aperture the counts seen in it, and the rest of the image the rest."""
    background = observation.background_or_zeros()
    emitted = np.maximum(expected - background, 0)
    seen = observation.counts - background
    outside = np.ones_like(emitted)
    for y, x, sigma in sources:
        radius = APERTURE * max(sigma, NARROWEST)
        reach = ceil(RIM * radius)
        box = np.s_[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1]
        rows, columns = np.indices(emitted[box].shape)
        distance = np.hypot(rows - min(y, reach), columns - min(x, reach))
        aperture = np.clip(radius + 1 - distance, 0, 1)
        mended = _filled(emitted[box], seen[box], aperture, distance / radius)
        if mended is not None:
            emitted[box] = mended
            outside[box] *= 1 - aperture
    rest = (outside * emitted).sum(dtype=np.float64)
    if rest > 0:
        missing = seen.sum(dtype=np.float64) - emitted.sum(dtype=np.float64)
        emitted *= 1 + outside * np.float32(np.clip(missing / rest, -1, 1))
    return emitted + background


def _filled(emitted: Floats, seen: Floats, aperture: Floats, distance: Floats) -> Floats | None:
    """`emitted` with the counts `seen` in the aperture, or None unless the peak stands alone."""
    rim = emitted[(distance > 1) & (distance < RIM)]
    profile = aperture * emitted * np.exp(-CORE * distance**2)
    if not rim.size or not profile.any():
        return None
    missing = (aperture * (seen - emitted)).sum()
    filled = emitted + profile * max(missing / (aperture * profile).sum(), -0.9)
    sky = np.median(rim)
    return filled if rim.max() - sky < ALONE * (filled[distance == 0].item() - sky) else None


def _largest_around(image: Floats) -> Floats:
    """The maximum over 5 × 5 pixels."""
    for _ in range(2):
        padded = np.pad(image, ((2, 2), (0, 0)))
        image = np.max([padded[shift : shift + len(image)] for shift in range(5)], axis=0).T
    return image
