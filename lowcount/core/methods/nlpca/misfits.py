"""Mending what the patches plainly miss.

A cluster learns only shapes that recur, so a lone bright source, or a line in a small region,
comes back too faint and too wide.
"""

import numpy as np

from lowcount.core.methods.nlpca.likelihood import LARGEST_LOG, losses
from lowcount.core.methods.nlpca.patches import Patches
from lowcount.core.methods.observation import Floats, Observation
from lowcount.core.methods.smoothing import gaussian

BOXES = ((9, 3), (5, 2), (3, 1), (1, 1))  # width and stride, in pixels
MISFIT = np.float32(10)  # nats: counts 4.5σ from their estimate
# A box with so many counts, and so many times those of the blurred image, holds a compact source.
SOURCE_COUNTS, CONTRAST, SURROUNDINGS = 25, 3, 8.0
FADE = np.float32(0.2)  # the weight of a box that fits, against 1 for a box that does not
LEAST_COUNTS = 3  # lone photons are no evidence, however faint the estimate under them
FAINTEST = np.float32(1e-9)  # share that is left of any flux, so that it can still be scaled up
BRIGHTEST = np.exp(LARGEST_LOG)


def mend_misfits(image: Observation, flux: Floats) -> Floats:
    """Scale `flux` toward the counts in each box where the two differ significantly.

    A box's factor sets in at MISFIT and is whole at twice that, or on a compact source. A pixel
    takes a weighted mean of the factors of its boxes.
    """
    shape = flux.shape
    flux = flux + FAINTEST * image.counts.mean()
    around = gaussian(image.counts, SURROUNDINGS)
    for width, stride in BOXES:
        boxes = Patches.covering(shape, width, stride)
        seen, expected = boxes.sums(image.counts), boxes.sums(image.expected(flux))
        loss = losses(seen[None, None], expected[None], True)
        trust = np.clip(loss / MISFIT - 1, 0, 1)
        trust[(seen >= SOURCE_COUNTS) & (seen > CONTRAST * boxes.sums(around))] = 1
        missed = (trust > 0) & (np.maximum(seen, expected) >= LEAST_COUNTS)
        if not missed.any():
            continue
        source = boxes.sums(flux * image.exposure_or_ones()) + FAINTEST * (seen + expected)
        change = np.maximum((seen - expected)[missed] / source[missed], -1)
        chosen = boxes.subset(missed)
        weight = (1 - FADE) * chosen.cover(shape, True) + FADE * boxes.cover(shape, True)
        factor = 1 + chosen.cover(shape, True, trust[missed] * change) / weight
        flux = np.minimum(flux, BRIGHTEST) * np.maximum(factor, FAINTEST)
    return flux
