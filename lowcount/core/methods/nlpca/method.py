"""Non-local PCA of image patches (Salmon, Deledalle, Willett and Harmany, 2012)."""

from functools import partial

import numpy as np

from lowcount.core.methods.interface import Estimate, Method, Prepared, Seed
from lowcount.core.methods.nlpca.options import NlpcaOptions, settings_at
from lowcount.core.methods.nlpca.scales import choose_scales, fit_flux
from lowcount.core.methods.nlpca.sharing import fit_channel, learn_shared
from lowcount.core.methods.observation import Cube

REFERENCES = (
    "Salmon, Deledalle, Willett and Harmany (2012), Poisson noise reduction with non-local PCA",
    "Salmon, Harmany, Deledalle and Willett (2014), Poisson noise reduction with non-local PCA",
)


def _prepare(cube: Cube, options: NlpcaOptions, seed: Seed, *, poisson: bool) -> Prepared:
    if cube.shape[0] == 1 or options.channels == "independent":
        return Prepared()
    return learn_shared(cube, options, poisson, seed.rng())


def _denoise(
    cube: Cube,
    channels: range,
    prepared: Prepared,
    options: NlpcaOptions,
    seed: Seed,
    *,
    poisson: bool,
) -> Estimate:
    block = cube.read(channels.start, channels.stop)
    intensity = np.empty_like(block.counts)
    notes = {}
    for index, channel in enumerate(channels):
        image, rng = block[index : index + 1], seed.child(channel).rng()
        if prepared.arrays:
            fit = fit_channel(image, channel, prepared, options, poisson, rng)
        else:
            photons = image.counts.sum(dtype=np.float64)
            fit = fit_flux(image, choose_scales(cube.shape, photons, options, poisson), rng)
        intensity[index] = image.intensity(fit.flux)[0]
        notes[str(channel)] = fit.notes
    return Estimate(intensity, notes=notes)


def _halo(options: NlpcaOptions) -> int:
    """A patch's width at the third scale. Coarser ones are smooth enough for tiles to fade."""
    scales = options.scales or (3 if options.variant == "tuned" else 1)
    width = options.binning << (min(scales, 3) - 1)
    return width * settings_at(width, options, poisson=True).patch


def _method(summary: str, *, poisson: bool) -> Method[NlpcaOptions]:
    return Method(
        summary=summary,
        options=NlpcaOptions,
        prepare=partial(_prepare, poisson=poisson),
        denoise=partial(_denoise, poisson=poisson),
        halo=_halo,
        references=REFERENCES,
    )


NLPCA = _method("Poisson PCA of clusters of similar patches.", poisson=True)
NLPCA_ANSCOMBE = _method("Gaussian PCA of such clusters, through Anscombe.", poisson=False)
