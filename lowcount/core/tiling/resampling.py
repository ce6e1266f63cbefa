"""The error of an estimate by the parametric bootstrap: draw new counts from it, denoise them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lowcount.core.methods.observation import Floats, Observation
from lowcount.core.tiling.tiles import RESAMPLE, TileJob

_DRAW, _METHOD = range(2)


def resampled(job: TileJob, intensity: Callable[[int, int], Floats], index: int) -> TileJob:
    """The job on draw number `index` from the `intensity` of its window."""
    seed = job.seed.child(RESAMPLE, index)

    def read(start: int, stop: int) -> Observation:
        planes = zip(range(start, stop), intensity(start, stop), strict=True)
        draws = [seed.child(_DRAW, channel).rng().poisson(plane) for channel, plane in planes]
        return replace(job.cube.read(start, stop), counts=np.array(draws, np.float32))

    return replace(job, cube=replace(job.cube, read=read), seed=seed.child(_METHOD))
