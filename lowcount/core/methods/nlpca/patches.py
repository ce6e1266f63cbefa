"""Overlapping patches as places in a flattened array, so that they are never all copied out."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from lowcount.core.methods.compiled import kernel
from lowcount.core.methods.observation import Floats

Places = NDArray[np.uint32]  # unsigned, which spares the kernels a test for negative indices

BATCH = 128  # patches that a kernel holds at once, side by side in its vector lanes


@dataclass(frozen=True)
class Patches:
    """Voxel `j` of patch `i` lies at `origins[i] + offsets[j]` of a `(band, y, x)` array."""

    size: tuple[int, int, int]
    origins: Places
    offsets: Places

    @staticmethod
    @lru_cache(maxsize=16)  # each channel asks again, and small steps keep other threads waiting
    def covering(
        shape: tuple[int, ...], width: int, stride: int, jitter: bool = False
    ) -> "Patches":
        """Patches through all bands that leave no voxel out, cut to the array if it is smaller."""
        depth, rows, columns = shape
        high, wide = min(width, rows), min(width, columns)

        tops, lefts = _starts(rows, high, stride), _starts(columns, wide, stride)
        ys, xs = tops[:, None], lefts[:, None]
        if jitter:
            rng = np.random.default_rng(0)
            ys, xs = _jittered(tops, high, len(lefts), rng), _jittered(lefts, wide, len(tops), rng)
        origins = (ys * columns + xs.T).astype(np.uint32)
        offsets = np.ravel_multi_index(np.indices((depth, high, wide)), shape).astype(np.uint32)
        return Patches((depth, high, wide), origins.ravel(), offsets.ravel())

    def subset(self, chosen: NDArray[np.bool_]) -> "Patches":
        return Patches(self.size, self.origins[chosen], self.offsets)

    def sums(self, values: Floats) -> Floats:
        """The sum of `values` over each patch."""
        return sums_at(values, _profiles(self.size, False), self.origins)

    def window(self, tapered: bool) -> Floats:
        """The weight of each voxel of a patch."""
        return np.einsum("z,y,x->zyx", *_profiles(self.size, tapered)).ravel()

    def cover(self, shape: tuple[int, ...], tapered: bool, weights: Floats | int = 1) -> Floats:
        """The sum at each voxel of the weighted windows of the patches that hold it."""
        marks = np.zeros(shape, np.float32)
        marks.ravel()[::-1][self.origins] = weights  # reversed, so that the boxes reach backward
        return box_sums(marks, _profiles(self.size, tapered))[::-1, ::-1, ::-1]


def _starts(length: int, size: int, stride: int) -> NDArray[np.intp]:
    return np.append(np.arange(0, length - size, min(stride, size)), length - size)


def _jittered(
    starts: NDArray[np.intp], size: int, copies: int, rng: np.random.Generator
) -> NDArray[np.intp]:
    """`copies` of each start, moved toward the next as far as that leaves no gap."""
    room = np.ones_like(starts)
    room[1:-1] = np.minimum(np.diff(starts)[1:], size + 1 - np.diff(starts)[:-1])
    return starts[:, None] + rng.integers(room[:, None], size=(len(starts), copies))


@lru_cache(maxsize=32)
def _profiles(size: tuple[int, int, int], tapered: bool) -> tuple[Floats, ...]:
    if not tapered:
        return tuple(np.ones(width, np.float32) for width in size)
    middles = (np.arange(0.5, width, dtype=np.float32) / width for width in size)
    return tuple(np.sin(np.pi * middle) for middle in middles)


@kernel
def sums_at(values: Floats, profiles: tuple[Floats, ...], origins: Places) -> Floats:
    every, out = box_sums(values, profiles).reshape(-1), np.empty(len(origins), np.float32)
    for i in range(len(origins)):
        out[i] = every[origins[i]]
    return out


@kernel
def box_sums(values: Floats, profiles: tuple[Floats, ...]) -> Floats:
    """The weighted sum over the box that starts at each voxel, cut off at the array's ends.

    Running sums would be less work, but lose faint boxes that follow a bright one.
    """
    before, along, after = 1, 1, values.size
    source = values.reshape(-1)
    for axis in range(3):
        before, along, after = before * along, values.shape[axis], after // values.shape[axis]
        out = np.zeros(values.size, np.float32)
        for block in range(before):
            target = out[block * along * after :]
            for shift, weight in enumerate(profiles[axis]):
                shifted = source[(block * along + shift) * after :]
                for i in range((along - shift) * after):
                    target[i] += weight * shifted[i]
        source = out
    return source.reshape(values.shape)


@kernel
def gather(layers: Floats, origins: Places, offsets: Places) -> Floats:
    """`out[layer, a, b] = layers[layer, offsets[a] + origins[b]]`."""
    out = np.empty((len(layers), len(offsets), len(origins)), np.float32)
    for layer in range(len(layers)):
        for a in range(len(offsets)):
            source, row = layers[layer, offsets[a] :], out[layer, a]
            for b in range(len(origins)):
                row[b] = source[origins[b]]
    return out
