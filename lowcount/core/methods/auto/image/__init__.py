"""One image: compact sources, fitted one by one, over a diffuse sky."""

from lowcount.core.methods.auto.evidence import TINY
from lowcount.core.methods.auto.image.footprint import within_footprint
from lowcount.core.methods.auto.image.sky import corrected, sky_levels
from lowcount.core.methods.auto.image.sources import Sources
from lowcount.core.methods.auto.image.texture import textured
from lowcount.core.methods.interface import Estimate, Seed
from lowcount.core.methods.observation import Observation
from lowcount.core.methods.stages import stage

HALO = 48  # holds a source's wings. Wider structure is smooth enough for tiles to fade.
FINE_SIGMAS = (1.7, 0.85, 0.5, 0)  # pixels. Where photons abound, no model is as good as they are.


def denoise_image(observation: Observation, seed: Seed) -> Estimate:
    """The intensity behind one `(y, x)` image."""
    if not observation.counts.any():
        return Estimate(observation.background_or_zeros().copy())
    with stage("sources"):
        image = within_footprint(observation)
        sources = Sources(image)
    with stage("sky"):
        sky = sky_levels(sources.rest)[0]
    with stage("texture"):
        sky = textured(sources.rest, sky, seed)
    with stage("joint fit"):
        sources.refit([image.expected(sky) + TINY])
        flux = corrected(image, sky + sources.flux, FINE_SIGMAS)
    notes = {"sources": len(sources.found), "footprint": image is not observation}
    return Estimate(image.intensity(flux), notes=notes)
