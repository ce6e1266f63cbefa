"""The flux of a line in its region, above the continuum that the channels share."""

import numpy as np

from lowcount.core.methods.auto.cube.lines import Line
from lowcount.core.methods.auto.cube.planes import Planes, images
from lowcount.core.methods.auto.cube.shared import Fluxes
from lowcount.core.methods.auto.cube.spectrum import spectrum_sums
from lowcount.core.methods.auto.evidence import TINY, ramp
from lowcount.core.methods.excess import Doubles, deviance
from lowcount.core.methods.interface import Seed
from lowcount.core.methods.observation import Cube, Floats, Observation
from lowcount.core.methods.smoothing import gaussian

COHESION = 4  # log odds that a pixel is in an even patch when all its neighbours are
ROUNDS = 12
EDGE_COST = 0.55, 0.8  # nats for each pixel of its rim over which it wins.


def fit_line(cube: Cube, line: Line, continuum: Fluxes, seed: Seed) -> tuple[Floats, Doubles]:
    """One image of the line, and its factor in each of its channels."""
    parts = [
        Observation(image.counts, image.exposure_or_ones(), image.expected(flux)).map(
            lambda array: array * line.region
        )
        for (_, image), (*_, flux) in zip(images(cube, line.channels), continuum, strict=True)
    ]
    total = Planes.summed(1, 1, ((0, image, 1.0) for image in parts))
    counts, exposure, below = (plane[0] for plane in total)
    shape = _sharpened(counts, exposure, below, total.denoised_ratio(seed)[0])
    shape *= line.region
    sums = spectrum_sums(((0, image, shape) for image in parts), total.source_share(shape))
    excess = np.maximum(sums[0] - sums[2], 0)
    return shape, excess / (excess.sum() + TINY) * sums[1].sum() / (sums[1] + TINY)


def _sharpened(counts: Floats, exposure: Floats, continuum: Floats, smooth: Floats) -> Floats:
    """`smooth`, or an even patch by mean-field rounds as far as that is the more likely."""
    chance, near = (smooth > 0.4 * smooth.max()).astype(np.float32), smooth > 0.02 * smooth.max()
    for _ in range(ROUNDS):
        level = max((chance * (counts - continuum)).sum(), 0) / ((chance * exposure).sum() + TINY)
        odds = counts * np.log1p(level * exposure / (continuum + TINY)) - level * exposure
        chance = near * (1 + np.tanh((odds + COHESION * (2 * gaussian(chance, 1) - 1)) / 2)) / 2
    sharp, rim = level * chance, sum(np.abs(np.diff(chance, axis=a)).sum() for a in (0, 1))
    misfits = [deviance(counts, f * exposure + continuum).sum(where=near) for f in (smooth, sharp)]
    gain = (misfits[0] - misfits[1]) / 2 / (rim + 1)
    return smooth + ramp(gain, *EDGE_COST) * (sharp - smooth)
