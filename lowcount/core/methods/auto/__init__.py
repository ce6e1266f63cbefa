"""The method that needs no tuning: held-out photons choose its blend of estimates."""

from lowcount.core.methods.auto.cube import denoise_channels, prepare_cube
from lowcount.core.methods.auto.cube.shared import BANDS, group_depth
from lowcount.core.methods.auto.image import HALO, denoise_image
from lowcount.core.methods.auto.options import AutoOptions
from lowcount.core.methods.interface import Estimate, Method, Prepared, Seed, each_channel
from lowcount.core.methods.observation import SLAB_VOXELS, Cube

LEAST_BLOCK = 8
REFERENCES = (
    "Neufeld, Dharamshi, Gao and Witten (2024), Data thinning for convolution-closed distributions",
    "Azzari and Foi (2016), IEEE Signal Processing Letters: iterative VST and BM3D",
)


def _shares(cube: Cube, options: AutoOptions) -> bool:
    return cube.shape[0] > 1 and options.channels == "shared"


def _prepare(cube: Cube, options: AutoOptions, seed: Seed) -> Prepared:
    return prepare_cube(cube, seed) if _shares(cube, options) else Prepared()


def _denoise(
    cube: Cube, channels: range, prepared: Prepared, options: AutoOptions, seed: Seed
) -> Estimate:
    if _shares(cube, options):
        return denoise_channels(cube, channels, prepared, seed)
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
    summary="The blend of estimates that best predicts held-out photons, shared across channels.",
    options=AutoOptions,
    prepare=_prepare,
    denoise=_denoise,
    halo=lambda options: HALO,
    least_block=_least_block,
    references=REFERENCES,
)
