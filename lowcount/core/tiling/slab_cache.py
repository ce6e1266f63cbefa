"""Keeping the channels of a cube that is read many times, as far as a budget allows."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from lowcount.core.methods.observation import SLAB_VOXELS, Cube, Floats, Observation

BUDGET = 1 << 26  # bytes. Counts are kept as lists of lit pixels, so most cubes without maps fit.


def with_latest(cube: Cube) -> Cube:
    """The same cube, which keeps the slab that was read last if that is no larger than usual."""
    latest = lru_cache(maxsize=1)(cube.read)
    most = SLAB_VOXELS // (cube.shape[1] * cube.shape[2])
    return replace(cube, read=lambda a, b: (latest if b - a <= most else cube.read)(a, b))


def cached(cube: Cube) -> Cube:
    """The same cube. Slabs that were read before come from memory."""
    kept: dict[tuple[int, int], tuple[NDArray[np.intp], Floats, Observation]] = {}
    room = BUDGET

    def read(start: int, stop: int) -> Observation:
        nonlocal room
        if (start, stop) in kept:
            lit, values, maps = kept[start, stop]
            counts = np.zeros((stop - start, *cube.shape[1:]), np.float32)
            counts.ravel()[lit] = values
            return replace(maps, counts=counts)
        slab = cube.read(start, stop)
        if room > 0:
            lit = np.flatnonzero(slab.counts != 0)
            values = slab.counts.ravel()[lit]
            kept[start, stop] = lit, values, replace(slab, counts=values)
            arrays = (lit, values, slab.exposure, slab.background)
            room -= sum(array.nbytes for array in arrays if array is not None)
        return slab

    return replace(cube, read=read)
