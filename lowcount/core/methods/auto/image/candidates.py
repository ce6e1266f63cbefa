"""The estimates that are blended."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from lowcount.core.methods.auto.blend import Doubles
from lowcount.core.methods.auto.image.adaptive import adaptive_flux, flat_flux, sharpened
from lowcount.core.methods.auto.image.groups import refine
from lowcount.core.methods.auto.image.lone import without_lone_photons
from lowcount.core.methods.interface import Prepared, Seed
from lowcount.core.methods.msvst import MSVST
from lowcount.core.methods.nlpca.options import NlpcaOptions
from lowcount.core.methods.nlpca.scales import choose_scales, fit_flux
from lowcount.core.methods.observation import Cube, Floats, Observation
from lowcount.core.methods.smoothing import per_exposure, smoothed_flux

NARROW_SIGMAS, WIDE_SIGMAS = (0.5, 1.5), (4, 12)
SHARPENED_SIGMAS = (1, 2)
GROUP_WIDTHS = (4, 3, 2, 1)

# The weight that a family of candidates has, in proportion, until held-out photons say otherwise.
TRUST = {
    **dict.fromkeys(("flat", "counts", "gaussian", "sharpened"), 0.1),
    **dict.fromkeys(("adaptive", "msvst"), 0.4),
    **dict.fromkeys(("nlpca", "groups"), 1.0),
}
GUIDES = ("adaptive keen", "nlpca", "groups 1")  # unlike each other, and good in most places


def candidates(
    observation: Observation, rng: np.random.Generator, *, quick: bool
) -> dict[str, Floats]:
    """Each candidate's expected counts. `quick` leaves out the costly ones."""
    return {name: observation.keep_counts(flux) for name, flux in _fluxes(observation, rng, quick)}


def prior_weights(names: list[str]) -> Doubles:
    trust = np.array([TRUST[name.split()[0]] for name in names], np.float64)
    return trust / trust.sum()


def consensus(estimates: dict[str, Floats]) -> Floats:
    """Expected counts good enough to tell sources from sky before any weights are known."""
    return np.mean([estimates[name] for name in GUIDES if name in estimates], axis=0)


def _fluxes(
    observation: Observation, rng: np.random.Generator, quick: bool
) -> Iterator[tuple[str, Floats]]:
    yield "flat", flat_flux(observation)
    cautious = adaptive_flux(observation, window=5, noise=1.6)
    keen = adaptive_flux(observation, window=2.5, noise=1.2)
    seen_at = partial(without_lone_photons, observation, observation.expected(cautious))
    yield "counts", smoothed_flux(seen_at(0), 0)
    for sigma in NARROW_SIGMAS:
        yield f"gaussian {sigma}", smoothed_flux(seen_at(sigma), sigma)
    for sigma in WIDE_SIGMAS:
        yield f"gaussian {sigma}", smoothed_flux(observation, sigma)
    yield "adaptive cautious", cautious
    yield "adaptive keen", keen
    for sigma in SHARPENED_SIGMAS:
        yield f"sharpened {sigma}", sharpened(seen_at(sigma), keen, sigma)
    if quick:
        return
    yield "msvst", _msvst(observation)
    flux = _nlpca(observation, rng)
    yield "nlpca", flux
    for width in GROUP_WIDTHS:
        flux = refine(observation, flux, width, widest=width == GROUP_WIDTHS[0])
        yield f"groups {width}", flux


def _msvst(observation: Observation) -> Floats:
    cube = Cube.of(observation.map(lambda array: array[None]))
    options = MSVST.options.model_validate({})
    intensity = MSVST.denoise(cube, range(1), Prepared(), options, Seed(0)).intensity[0]
    return flux_of(observation, intensity)


def flux_of(observation: Observation, expected: Floats) -> Floats:
    """The inverse of `Observation.expected`, and 0 where nothing was observed."""
    source = expected - observation.background_or_zeros()
    return per_exposure(source, observation.exposure_or_ones())


def _nlpca(observation: Observation, rng: np.random.Generator) -> Floats:
    band = observation.map(lambda array: array[None])
    photons = band.counts.sum(dtype=np.float64)
    scales = choose_scales(
        band.counts.shape, photons, NlpcaOptions.model_validate({}), poisson=True
    )
    return fit_flux(band, scales, rng).flux[0]
