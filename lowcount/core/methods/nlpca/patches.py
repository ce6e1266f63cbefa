"""Overlapping patches as places in a flattened array, so that they are never all copied out."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lowcount.core.methods.compiled import kernel
from lowcount.core.methods.observation import Floats

Places = NDArray[np.uint32]  # unsigned, which spares the kernels a test for negative indices

BATCH = 128  # patches that a kernel holds at once, side by side in its vector lanes


@dataclass(frozen=True)
class Patches:
    """Voxel `j` of patch `i` lies at `origins[i] + offsets[j]`."""

    size: tuple[int, ...]
    origins: Places
    offsets: Places

    @classmethod
    def covering(
        cls, shape: tuple[int, ...], size: tuple[int, ...], steps: tuple[int, ...]
    ) -> "Patches":
        """Patches `steps` apart that leave no voxel out, cut to the array where it is smaller."""
        size = tuple(map(min, size, shape))
        starts = [
            np.append(np.arange(0, length - width, min(step, width)), length - width)
            for length, width, step in zip(shape, size, steps, strict=True)
        ]

        def places(along: list[NDArray[np.int64]]) -> Places:
            return np.ravel_multi_index(np.ix_(*along), shape).astype(np.uint32).ravel()

        return cls(size, places(starts), places([np.arange(width) for width in size]))

    def sums(self, values: Floats) -> Floats:
        """The sum of `values` over each patch."""
        return box_sums(values, self.size).ravel()[self.origins]

    def cover(self, shape: tuple[int, ...]) -> Floats:
        """How many of the patches hold each voxel."""
        marks = np.zeros(shape, np.float32)
        marks.ravel()[::-1][self.origins] = 1
        return box_sums(marks, self.size)[::-1, ::-1, ::-1]


@kernel
def box_sums(values: Floats, size: tuple[int, ...]) -> Floats:
    """The sum over the box that starts at each voxel, cut off at the array's ends.

    Running sums would be shorter work, but lose faint boxes that follow a bright one.
    """
    before, along, after = 1, 1, values.size
    source = values.reshape(-1)
    for axis in range(3):
        before, along, after = before * along, values.shape[axis], after // values.shape[axis]
        out = np.zeros(values.size, np.float32)
        for block in range(before):
            target = out[block * along * after :]
            for shift in range(size[axis]):
                shifted = source[(block * along + shift) * after :]
                for i in range((along - shift) * after):
                    target[i] += shifted[i]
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
