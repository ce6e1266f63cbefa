"""Mending what the patches plainly miss.

A cluster learns only shapes that recur, so a lone bright source, or a line in a small region,
comes back too faint and too wide.
"""

import numpy as np
from numpy.typing import NDArray

from lowcount.core.methods.compiled import kernel
from lowcount.core.methods.nlpca.likelihood import LARGEST_LOG, ONE, ZERO, losses
from lowcount.core.methods.nlpca.patches import Patches
from lowcount.core.methods.observation import Floats, Observation
from lowcount.core.methods.smoothing import gaussian, gaussian_peak, per_exposure

BOXES = ((9, 3), (5, 2), (3, 1), (1, 1))  # width and stride, in pixels
MISMATCH = np.float32(10)  # nats: counts 4.5σ from their estimate
# A box with so many counts, and so many times those of the blurred image, holds a compact source.
SOURCE_COUNTS, CONTRAST, SURROUNDINGS = 25, 3, 8.0
FADE = np.float32(0.2)  # the weight of a box that fits, against 1 for a box that does not
LEAST_COUNTS = 3  # lone photons are no evidence, however faint the estimate under them
FAINTEST = np.float32(1e-9)  # share that is left of any flux, so that it can still be scaled up
BRIGHTEST = np.exp(LARGEST_LOG)
# Held-out gains move by about 0.002 over a factor of three in FIXED_COUNTS; at 1 error they fall.
WING_SIGMAS, WING_ERRORS = (12, 5, 2), 1.5  # pixels, and standard errors that a surplus must pass
FIXED_COUNTS = np.float32(3)  # a pixel with so many takes half a part
NEAR = 0.1  # of a Gaussian's peak, which it has two widths from its centre
DIMMEST = np.float32(0.2)  # the least factor of one step


def restore_compact_sources(image: Observation, flux: Floats) -> Floats:
    """Scale `flux` toward the counts in each box where the two differ significantly.

    A box's factor sets in at MISMATCH and is whole at twice that, or on a compact source. A pixel
    takes a weighted mean of the factors of its boxes. The wings that such a source leaves go too.
    """
    shape = flux.shape
    fitted = flux = flux + FAINTEST * image.counts.mean()
    around = gaussian(image.counts, SURROUNDINGS)
    for width, stride in BOXES:
        boxes = Patches.covering(shape, width, stride)
        seen, expected = boxes.sums(image.counts), boxes.sums(image.expected(flux))
        trust = trusted(seen, expected, boxes.sums(around))
        missed = trust > 0
        if not missed.any():
            continue
        source = boxes.sums(flux * image.exposure_or_ones()) + FAINTEST * (seen + expected)
        change = np.maximum((seen - expected)[missed] / source[missed], -1)
        chosen = boxes.subset(missed)
        weight = (1 - FADE) * chosen.cover(shape, True) + FADE * boxes.cover(shape, True)
        factor = 1 + chosen.cover(shape, True, trust[missed] * change) / weight
        flux = np.minimum(flux, BRIGHTEST) * np.maximum(factor, FAINTEST)
    return flux if flux is fitted else _without_wings(image, flux, flux != fitted)


def _without_wings(image: Observation, flux: Floats, mended: NDArray[np.bool_]) -> Floats:
    """Dim `flux` near the `mended` pixels, where a source's photons were spread and count twice.

    Only a significant surplus goes. Bright pixels take little part, as their own counts fix them.
    """
    for sigma in WING_SIGMAS:
        expected, peak = image.expected(flux), gaussian_peak(sigma)
        free = FIXED_COUNTS / (FIXED_COUNTS + expected)
        surplus = np.maximum(gaussian(free * (expected - image.counts), sigma), 0)
        held = gaussian(free * free * expected, sigma)
        noise = held * np.float32(WING_ERRORS**2 * peak / 2)
        surplus *= 1 - noise / np.maximum(surplus**2, noise + FAINTEST**2)
        surplus *= np.minimum(gaussian(mended.astype(np.float32), sigma) / (NEAR * peak), 1)
        flux = flux * np.maximum(1 - free * per_exposure(surplus, held), DIMMEST)
    return flux


@kernel
def trusted(seen: Floats, expected: Floats, around: Floats) -> Floats:
    """How far, from 0 to 1, each box's counts are to be believed over its estimate."""
    trust = losses(seen.reshape(1, 1, -1), expected.reshape(1, -1), True)
    for i in range(len(trust)):
        compact = seen[i] >= SOURCE_COUNTS and seen[i] > CONTRAST * around[i]
        share = ONE if compact else min(max(trust[i] / MISMATCH - ONE, ZERO), ONE)
        trust[i] = share if max(seen[i], expected[i]) >= LEAST_COUNTS else ZERO
    return trust
