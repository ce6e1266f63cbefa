"""One channel: the shared model blended with what its own counts show."""

from collections.abc import Iterator

import numpy as np

from lowcount.core.methods.auto.blend import Doubles
from lowcount.core.methods.auto.cube.planes import TINY, coarsen, denoised_ratio, scaled, surprise
from lowcount.core.methods.interface import Seed
from lowcount.core.methods.observation import Floats, Observation
from lowcount.core.methods.smoothing import smoothed_flux

BLURS = {"blur 1": 1.0, "blur 3": 3.0, "blur 9": 9.0}
CANDIDATES = ("shared", "alone", *BLURS)
THOROUGH = 0.4  # from this weight on, a channel alone is worth the costly candidates
LEVELS = 3  # residuals are tested in cells 1, 2 and 4 pixels wide


def candidates(
    image: Observation, shared: Floats, weights: Doubles, seed: Seed
) -> Iterator[Floats]:
    """The source's counts by each candidate that has weight, with the total of `shared`."""
    for name, weight in zip(CANDIDATES, weights, strict=True):
        if not weight:
            continue
        if name == "shared":
            yield shared
            continue
        exposure = image.exposure_or_ones()
        if name == "alone":
            background = image.background_or_zeros()
            flux = denoised_ratio(image.counts, exposure, background, seed, quick=weight < THOROUGH)
        else:
            flux = np.maximum(smoothed_flux(image, BLURS[name]), 0)
        source = flux * exposure
        yield scaled(source if source.any() else exposure, shared.sum(dtype=np.float64))


def restore_residuals(image: Observation, source: Floats, least: float) -> Floats:
    """Give their own counts to the cells where noise cannot explain the residual.

    The other pixels are rescaled, so that the total stays as it is.
    """
    total = source.sum(dtype=np.float64)
    restored = np.zeros(source.shape, bool)
    counts, background = image.counts, image.background_or_zeros()
    for level in range(LEVELS):
        model = coarsen(source, level)
        expected = model + background
        # The surprise is at most the squared residual over the mean, which is cheaper.
        cells = np.flatnonzero(np.abs(counts - expected) > np.sqrt(least * expected))
        cells = cells[surprise(counts.flat[cells], expected.flat[cells]) > least]
        if len(cells):
            ratio = np.ones_like(model)
            excess = np.maximum(counts.flat[cells] - background.flat[cells], 0.5)
            ratio.flat[cells] = excess / (model.flat[cells] + TINY)
            rows, columns = (np.arange(size) >> level for size in source.shape)
            ratio = ratio[np.ix_(rows, columns)]
            source = source * ratio
            restored |= ratio != 1
        counts, background = coarsen(counts), coarsen(background)
    if not restored.any():
        return source
    rest = total - source.sum(where=restored, dtype=np.float64)
    if rest > 0 and source.any(where=~restored):
        return np.where(restored, source, scaled(source * ~restored, rest))
    return scaled(source, total)
