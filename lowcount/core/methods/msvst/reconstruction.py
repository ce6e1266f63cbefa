"""From the significant coefficients back to the flux."""

from collections.abc import Iterable

import numpy as np

from lowcount.core.methods.compiled import kernel
from lowcount.core.methods.msvst.bands import Band
from lowcount.core.methods.msvst.starlet import smooth
from lowcount.core.methods.observation import Floats, Observation
from lowcount.core.methods.smoothing import per_exposure
from lowcount.core.methods.stages import stage

Tested = Iterable[tuple[Band, np.float32]]
"""Each band with its threshold in standard deviations."""


def direct(observation: Observation, tested: Tested) -> Floats:
    """Equation 12: add up the stabilised bands and undo the transform of a single pixel."""
    root = np.zeros_like(observation.counts)
    for band, threshold in tested:
        if band.is_coarse:
            root += band.corners[0][1].root_of(observation)
        else:
            root += band.stabilised * (np.abs(band.significance) >= threshold)
    source = np.maximum(root, 0) ** 2 - np.float32(3 / 8) - observation.background_or_zeros()
    return per_exposure(source, observation.exposure_or_ones())


def iterative(observation: Observation, tested: Tested, scales: int, iterations: int) -> Floats:
    """A non-negative flux that has the data's significant coefficients and few others.

    The spectral levels of a scale are added up first, so no iteration reaches another channel.
    """
    shape = observation.counts.shape
    known = np.full((scales + 1, *shape), np.nan, np.float32)
    for band, threshold in tested:
        least = np.float32(0) if band.is_coarse else threshold
        with stage("test"):
            _keep(band.flux.ravel(), band.significance.ravel(), least, known[band.scale].ravel())
    return _iterate(observation, known, iterations)


@stage("reconstruct")
def _iterate(observation: Observation, known: Floats, iterations: int) -> Floats:
    scales = len(known) - 1
    exposure, reciprocals = observation.exposure, []
    if exposure is not None:
        for scale in range(scales):
            exposure = smooth(exposure, scale)
            reciprocals.append(per_exposure(np.ones_like(exposure), exposure))

    flux = np.maximum(known[scales], 0)
    for shrinkage in np.linspace(0, 1, iterations, dtype=np.float32)[::-1]:
        fine, total = flux, known[scales].copy()
        source = flux if observation.exposure is None else flux * observation.exposure
        for scale in range(scales):
            source = smooth(source, scale)
            coarse = source * reciprocals[scale] if reciprocals else source
            _restore(fine.ravel(), coarse.ravel(), known[scale].ravel(), shrinkage, total.ravel())
            fine = coarse
        flux = np.maximum(total, 0, out=total)
    return flux


@kernel
def _keep(values: Floats, significance: Floats, threshold: np.float32, known: Floats) -> None:
    """Add the significant values to `known`, in which NaN stands for none so far."""
    for i in range(known.size):
        old = known[i]
        new = values[i] + (np.float32(0) if np.isnan(old) else old)
        known[i] = new if abs(significance[i]) >= threshold else old


@kernel
def _restore(
    fine: Floats, coarse: Floats, known: Floats, shrinkage: np.float32, total: Floats
) -> None:
    """Add a band to `total`: the data's where known, else the estimate's, soft-thresholded."""
    for i in range(total.size):
        own, given = fine[i] - coarse[i], known[i]
        detail = own if np.isnan(given) else given
        total[i] += detail - min(max(detail, -shrinkage), shrinkage)
