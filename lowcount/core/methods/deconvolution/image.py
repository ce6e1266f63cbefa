"""One image behind a PSF: points, resolved sources and a diffuse sky, each undone by itself."""

import numpy as np

from lowcount.core.methods.auto.evidence import TINY
from lowcount.core.methods.auto.image import FINE_SIGMAS
from lowcount.core.methods.auto.image.footprint import within_footprint
from lowcount.core.methods.auto.image.sky import corrected, sky_levels
from lowcount.core.methods.auto.image.texture import textured
from lowcount.core.methods.deconvolution.compact import CompactSources
from lowcount.core.methods.deconvolution.layers import Layers
from lowcount.core.methods.deconvolution.unblurring import unblurred
from lowcount.core.methods.interface import Estimate, Seed
from lowcount.core.methods.observation import Floats, Observation
from lowcount.core.methods.psf import Psf
from lowcount.core.methods.stages import stage

FINEST_BINS = 0.7  # widths of the PSF. Patches in finer bins hold nothing but noise.


def deconvolve_image(observation: Observation, psf: Psf, seed: Seed) -> tuple[Estimate, Layers]:
    """The intensity behind one `(y, x)` image, and the layers of the sky behind that."""
    if not observation.counts.any():
        sky = np.zeros(psf.sky_shape, np.float32)
        return Estimate(observation.background_or_zeros().copy()), Layers(sky, sky, sky[psf.field])
    with stage("sources"):
        image = within_footprint(observation)
        sources = CompactSources(image, psf)
    with stage("sky"):
        flux = sky_levels(sources.rest)[0]
    with stage("texture"):
        flux = textured(sources.rest, flux, seed, finest=min(FINEST_BINS * psf.width, 3))
    with stage("joint fit"):
        sources.refit([image.expected(flux) + TINY])
        flux = corrected(sources.rest, flux, FINE_SIGMAS)
    with stage("deconvolution"):
        compact, merged = sources.unblurred(flux)
        diffuse, own = _diffuse(image, flux + merged, psf), np.maximum(sources.flux - merged, 0)
        # The PSF is a model too, and the counts have the last word where they abound.
        flux = corrected(image, own + psf.blurred(diffuse) + TINY, FINE_SIGMAS)
    notes = sources.notes() | {"footprint": image is not observation}
    return Estimate(image.intensity(flux), notes=notes), Layers(compact, diffuse, own)


def _diffuse(image: Observation, flux: Floats, psf: Psf) -> Floats:
    """A pixel tells of the sky by its exposure, and by the sky's share of its counts."""
    exposure = image.exposure_or_ones()
    return unblurred(flux, exposure * (flux * exposure) / (image.expected(flux) + TINY), psf)
