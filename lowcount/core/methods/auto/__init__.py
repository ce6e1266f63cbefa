"""The method that needs no tuning: fitted sources over a diffuse sky, shared across channels."""

from importlib import import_module
from types import ModuleType
from typing import Literal

from lowcount.core.base.options import Options
from lowcount.core.methods.auto.cube import denoise_channels, prepare_cube
from lowcount.core.methods.auto.image import HALO, denoise_image
from lowcount.core.methods.interface import Estimate, Method, Prepared, Seed, each_channel
from lowcount.core.methods.observation import Cube

LEAST_BLOCK = 8  # channels. Each block loads what they share.
REFERENCES = (
    "Salmon, Harmany, Deledalle and Willett (2014), Poisson noise reduction with non-local PCA",
    "Azzari and Foi (2016), IEEE Signal Processing Letters: iterative VST and BM3D",
)


class AutoOptions(Options):
    channels: Literal["shared", "independent"] = "shared"
    """Whether a cube's channels draw on each other, or each is denoised as an image alone."""


def _prepare(cube: Cube, options: AutoOptions, seed: Seed) -> Prepared:
    shares = cube.shape[0] > 1 and options.channels == "shared"
    if shares and cube.psf is not None:
        return _deconvolution().prepare(cube, seed)
    return prepare_cube(cube, seed) if shares else Prepared()


def _denoise(
    cube: Cube, channels: range, prepared: Prepared, options: AutoOptions, seed: Seed
) -> Estimate:
    if cube.psf is not None:
        return _deconvolution().deconvolve(cube, channels, prepared, seed)
    if prepared.arrays:
        return denoise_channels(cube, channels, prepared)
    alone = each_channel(lambda image, prepared, options, seed: denoise_image(image, seed))
    return alone(cube, channels, prepared, options, seed)


def _deconvolution() -> ModuleType:
    """It builds on this package, and its transforms are slow to import."""
    return import_module("lowcount.core.methods.deconvolution")


AUTO = Method(
    summary="Sources fitted one by one over a diffuse sky, shared across channels.",
    options=AutoOptions,
    prepare=_prepare,
    denoise=_denoise,
    halo=lambda options: HALO,
    least_block=lambda options, shape: LEAST_BLOCK if options.channels == "shared" else 1,
    references=REFERENCES,
    takes_psf=True,
)
