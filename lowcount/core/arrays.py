"""Denoising arrays in memory."""

import numpy as np

from lowcount.core.methods import get_method
from lowcount.core.methods.interface import Seed
from lowcount.core.methods.observation import Cube, Observation


def denoise(
    counts,
    method="auto",
    *,
    exposure=None,
    background=None,
    mask=None,
    seed=0,
    workers=None,
    block_channels=None,
    **options,
):
    chosen = get_method(method)
    parsed = chosen.options.parse(options, method)
    data = np.ascontiguousarray(counts, np.float32)
    data = data.reshape(-1, *data.shape[-2:])
    full = lambda a: np.ascontiguousarray(np.broadcast_to(a, data.shape), np.float32)
    if mask is not None:
        exposure = full(mask) * (1 if exposure is None else exposure)
    if exposure is not None:
        exposure = full(exposure / np.max(exposure))
        data = data * (exposure > 0)
    if background is not None:
        background = full(background) * (1 if exposure is None else exposure > 0)
    cube = Cube.of(Observation(data, exposure, background))
    prepared = chosen.prepare(cube, parsed, Seed(seed, (0,)))
    n, step = len(data), block_channels or 8
    return np.concatenate(
        [
            chosen.denoise(
                cube, range(c, min(c + step, n)), prepared, parsed, Seed(seed, (1,))
            ).intensity
            for c in range(0, n, step)
        ]
    ).reshape(np.shape(counts))
