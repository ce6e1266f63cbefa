"""Edges, filaments and texture, which patches that recur show better than any smoothing."""

from functools import partial

import numpy as np

from lowcount.core.base.workers import side_by_side, together
from lowcount.core.methods.auto.evidence import TINY, ramp
from lowcount.core.methods.auto.image.groups import refine
from lowcount.core.methods.interface import Seed
from lowcount.core.methods.nlpca.options import NlpcaOptions
from lowcount.core.methods.nlpca.scales import choose_scales, fit_flux
from lowcount.core.methods.observation import Floats, Observation
from lowcount.core.methods.pieces import pointwise
from lowcount.core.methods.smoothing import gaussian, per_exposure

REACH = 40  # pixels over which the smooth sky's relative spread is measured
SPREAD = 0.003, 0.012  # over which patches take over. On a flat sky they only add ripples.
WIDTHS = (6, 4, 3, 2, 1)  # of the bins in each round of grouped patches
SPARSE_SIGMAS = (2, 4, 8, 16)
# Detail of width σ is kept from about this many counts a pixel, divided by σ ** 1.4. That is
# 3 photons under the narrowest Gaussian and 10 under the widest.
SPARSE = 0.08, 0.24


def textured(image: Observation, sky: Floats, seed: Seed, finest: float = 1) -> Floats:
    """The flux by patches, in bins down to `finest`, wherever the smooth `sky` is not flat."""
    exposure = image.exposure_or_ones()
    seen = gaussian(exposure, REACH)

    def mean(counts: Floats) -> Floats:
        return per_exposure(gaussian(counts, REACH), seen)

    spread = np.sqrt(mean((sky - mean(sky * exposure)) ** 2 * exposure))
    share = ramp(spread / (mean(image.expected(sky)) + TINY), *SPREAD)
    if not share.any():
        return sky
    band, options = image.map(lambda array: array[None]), NlpcaOptions.model_validate({})
    # The coarsest patches must suit the typical pixel, which is far fainter than the mean.
    photons = float(np.median(image.expected(sky)[exposure > 0])) * sky.size
    scales = choose_scales(band.counts.shape, photons, options, poisson=True)
    scales = [scale._replace(compact_sources=False) for scale in scales]
    flux = fit_flux(band, scales, seed.rng()).flux[0]
    for width in (width for width in WIDTHS if width >= finest):
        flux = _refined(image, flux, width)
    return sky + share * (_within_resolution(flux, exposure) - sky)


def _refined(image: Observation, flux: Floats, width: int) -> Floats:
    """The mean of two rounds, since bins that lie half a width away err differently."""
    part = np.s_[width // 2 :, width // 2 :]
    refined = partial(refine, width=width, widest=width == WIDTHS[0])
    if width == 1 or not flux[part].size:
        return refined(image, flux)
    whole, shifted = together(
        lambda: refined(image, flux).copy(), lambda: refined(image[part], flux[part].copy())
    )
    whole[part] = (whole[part] + shifted) / 2
    return whole


def _within_resolution(flux: Floats, exposure: Floats) -> Floats:
    """Smooth faint pixels among themselves, since a patch lends them its bright side's detail."""
    for sigma in SPARSE_SIGMAS:
        faint = 1 - ramp(flux * exposure.max() * sigma**1.4, *SPARSE)
        weight = faint * exposure + np.float32(1e-6)
        sums = side_by_side(partial(gaussian, sigma=sigma), (weight * flux, weight))
        flux = pointwise(lambda old, share, a, b: old + share * (a / b - old), flux, faint, *sums)
    return flux
