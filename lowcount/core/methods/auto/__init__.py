"""The method that needs no tuning: fitted sources over a diffuse sky, shared across channels."""

from typing import Literal

from lowcount.core.base.options import Options
from lowcount.core.methods.auto.cube import denoise_channels, prepare_cube
from lowcount.core.methods.auto.cube.shared import BANDS, group_depth
from lowcount.core.methods.auto.image import HALO, denoise_image
from lowcount.core.methods.interface import Estimate, Method, Prepared, Seed, each_channel
from lowcount.core.methods.observation import SLAB_VOXELS, Cube

LEAST_BLOCK = 8
REFERENCES = (
    "Salmon, Harmany, Deledalle and Willett (2014), Poisson noise reduction with non-local PCA",
    "Azzari and Foi (2016), IEEE Signal Processing Letters: iterative VST and BM3D",
)


class AutoOptions(Options):
    channels: Literal["shared", "independent"] = "shared"
    """Whether a cube's channels draw on each other, or each is denoised as an image alone."""


def _prepare(cube: Cube, options: AutoOptions, seed: Seed) -> Prepared:
    shares = cube.shape[0] > 1 and options.channels == "shared"
    return prepare_cube(cube, seed) if shares else Prepared()


def _denoise(
    cube: Cube, channels: range, prepared: Prepared, options: AutoOptions, seed: Seed
) -> Estimate:
    if prepared.arrays:
        return denoise_channels(cube, channels, prepared)
    alone = each_channel(lambda image, prepared, options, seed: denoise_image(image, seed))
    return alone(cube, channels, prepared, options, seed)


def _least_block(options: AutoOptions, shape: tuple[int, int, int]) -> int:
    """Channels are corrected in groups, and a block works through each group that it touches."""
    if options.channels != "shared":
        return 1
    depth = group_depth(shape[0])
    whole_groups = shape[0] > BANDS and depth * shape[1] * shape[2] <= SLAB_VOXELS
    return depth if whole_groups else LEAST_BLOCK


AUTO = Method(
    summary="Sources fitted one by one over a diffuse sky, shared across channels.",
    options=AutoOptions,
    prepare=_prepare,
    denoise=_denoise,
    halo=lambda options: HALO,
    least_block=_least_block,
    references=REFERENCES,
)
