"""Walking an opened observation in slabs that are made of whole stored chunks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lowcount.core.readers.source import Layer, Source
from lowcount.core.store.claim import Census

Slab = tuple[tuple[int, int], NDArray[Any]]
"""The first channel and row, and the `(channel, y, x)` values from there."""


def slabs(layer: Layer, shape: tuple[int, int, int], chunks: tuple[int, ...]) -> Iterator[Slab]:
    """Regroup a layer's strips. Chunks of several channels must span the plane's height."""
    _, height, width = shape
    strips = layer.strips()
    rest: NDArray[Any] = np.empty((0, width))
    for channel in range(0, layer.channels, chunks[0]):
        for row in range(0, height, chunks[1]):
            size = (min(chunks[0], layer.channels - channel), min(chunks[1], height - row), width)
            parts, missing = [], size[0] * size[1]
            while missing:
                if not len(rest):
                    rest = next(strips)
                parts.append(rest[:missing])
                rest, missing = rest[missing:], missing - len(parts[-1])
            yield (channel, row), np.concatenate(parts).reshape(size)
    next(strips, None)  # lets a reader make its closing checks


def take_census(source: Source, chunks: tuple[int, ...]) -> tuple[Census, np.dtype[Any]]:
    """Read everything once, so that bad values show before anything is written.

    Also returns the type that holds the counts.
    """
    shape = source.description.shape

    def walk(layer: Layer) -> Iterator[NDArray[Any]]:
        repeats = 1 if layer.channels == shape[0] else -(-shape[0] // chunks[0])
        for _ in range(repeats):
            yield from (values for _, values in slabs(layer, shape, chunks))

    observed = unobserved = background = peak = exposure_total = largest = 0.0
    dtype: np.dtype[Any] = np.dtype(np.int32)
    for arrays in zip(*map(walk, source.layers.values()), strict=True):
        slab = dict(zip(source.layers, arrays, strict=True))
        counts = slab["counts"]
        exposure = slab.get("exposure", np.float32(1))
        peak = max(peak, float(exposure.max()))
        exposure = exposure * slab.get("mask", True)
        total = float(counts.sum(dtype=np.float64))
        seen = total if exposure.all() else float((counts * (exposure > 0)).sum(dtype=np.float64))
        observed, unobserved = observed + seen, unobserved + total - seen
        exposure_total += float(exposure.sum(dtype=np.float64)) * counts.size / exposure.size
        if "background" in slab:
            expected = np.broadcast_to(slab["background"] * (exposure > 0), counts.shape)
            background += float(expected.sum(dtype=np.float64))
        largest = max(largest, float(counts.max()))
        if counts.dtype.kind == "f":
            dtype = np.dtype(np.float32)
        elif largest > np.iinfo(np.int32).max:
            dtype = np.dtype(np.int64)
    return Census(observed, unobserved, background, peak, exposure_total / (peak or 1)), dtype
