"""How each pixel of an input is shared among the pixels of a stack.

A photon goes to one of them at random, with its share of the area as the chance. Poisson counts
that are split in this way are again independent and Poisson (Kingman 1993, the colouring theorem).
The maps are spread by the very same shares, so no photon lands where there is no exposure, and no
pattern arises between the grids. The readers' resampling gives sums, but no shares to draw from.
"""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lowcount.core.readers.grid.frames import Values
from lowcount.core.stacking.grid import Grid

Array = NDArray[Any]

_BLOCK = 1 << 16  # pixels of the input whose corners are projected at once
_TERMS = 1 << 16  # overlaps that are computed at once, which then stay in the cache
_SLIVER = 1e-4  # of the smaller of two pixels: an overlap that is only rounding
_BENT = 0.1  # of its size: a pixel that is further from a parallelogram is torn by a map's seam


class Shares(Protocol):
    def scatter(self, counts: Array, rng: np.random.Generator) -> Array:
        """Whole photons on the target. Those that fall outside it are dropped."""

    def spread(self, amounts: Array) -> Array:
        """What `scatter` gives on average."""

    def average(self, values: Array) -> Array:
        """The mean over each pixel of the target, with 0 where the input does not reach."""


def shares_of(source: Grid, target: Grid, seen: NDArray[np.bool_]) -> Shares:
    """For planes of `source` that are 0 wherever they are not `seen`."""
    if shift := source.shift_to(target):
        return _Shifted(shift, source.shape, target.shape)
    return _Overlapping(source, target, seen)


class _Shifted:
    def __init__(self, shift: tuple[int, int], own: tuple[int, int], shape: tuple[int, int]):
        low, high = np.clip([shift, np.add(shift, own)], 0, shape)
        self._shape, self._to = shape, tuple(map(slice, low, high))
        self._from = tuple(map(slice, *np.clip([low - shift, high - shift], 0, own)))

    def average(self, values: Array) -> Array:
        moved = np.zeros(self._shape, values.dtype)
        moved[self._to] = values[self._from]
        return moved

    spread = average

    def scatter(self, counts: Array, rng: np.random.Generator) -> Array:
        return self.average(counts)


class _Overlapping:
    def __init__(self, source: Grid, target: Grid, seen: NDArray[np.bool_]) -> None:
        self._shape, self._pixels = target.shape, np.flatnonzero(seen)
        height, width = target.shape
        columns = height * width + 1  # the last stands for all that is outside
        rows = [sparse.csr_array((0, columns), dtype=np.float32)]
        for corners, areas in _quadrilaterals(source, target, seen):
            first = np.floor(corners.min(axis=1))
            side = max(1, int(np.ceil((corners.max(axis=1) - first).max())))
            step = max(1, _TERMS // side**2)
            for part in (slice(at, at + step) for at in range(0, len(areas), step)):
                overlaps = _overlaps(corners[..., part] - first[:, None, part], side)
                overlaps *= areas[part] / overlaps.sum(axis=(0, 1))
                kept = overlaps > _SLIVER * np.minimum(areas[part], 1)
                pixel, x, y = np.nonzero(kept.T)
                values = overlaps[y, x, pixel].astype(np.float32)
                x, y = np.array([x, y]) + first[:, part][:, pixel].astype(np.int64)
                inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
                index = np.array([pixel, np.where(inside, y * width + x, columns - 1)], np.int32)
                rows.append(sparse.csr_array((values, tuple(index)), (kept.shape[2], columns)))
        self._overlaps = sparse.vstack(rows, format="csr")
        self._areas = self._overlaps @ np.ones(columns)

    def average(self, values: Array) -> Array:
        return self._plane(values.ravel()[self._pixels] @ self._overlaps)

    def spread(self, amounts: Array) -> Array:
        return self._plane((amounts.ravel()[self._pixels] / self._areas) @ self._overlaps)

    def scatter(self, counts: Array, rng: np.random.Generator) -> Array:
        """A multinomial draw for each pixel, as one binomial after another."""
        matrix, photons = self._overlaps, counts.ravel()[self._pixels]
        lit = np.flatnonzero(photons)
        left, area = photons[lit].astype(np.int64), self._areas[lit]
        at, last = matrix.indptr[lit], matrix.indptr[lit + 1] - 1
        placed = np.zeros(matrix.shape[1], np.int64)
        while len(left):
            overlap = matrix.data[at]
            drawn = rng.binomial(left, np.where(at == last, 1, np.minimum(overlap / area, 1)))
            np.add.at(placed, matrix.indices[at], drawn)
            more = left > drawn
            left, area, at, last = (v[more] for v in (left - drawn, area - overlap, at + 1, last))
        return self._plane(placed)

    def _plane(self, values: Array) -> Array:
        return values[:-1].reshape(self._shape)


def _quadrilaterals(
    source: Grid, target: Grid, seen: NDArray[np.bool_]
) -> Iterator[tuple[Values, Values]]:
    """The seen pixels on the target, in order: `(x or y, corner, pixel)`, and their areas."""
    step = max(1, _BLOCK // source.shape[1])
    for top in range(0, source.shape[0], step):
        y, x = np.nonzero(seen[top : top + step])
        if not len(x):
            continue
        left = x.min()
        edges = np.meshgrid(np.arange(left, x.max() + 2.0), np.arange(y.max() + 2.0) + top)
        nodes, x = source.onto(target, *edges), x - left
        a, b, c, d = (nodes[:, y + j, x + i] for i, j in ((0, 0), (1, 0), (1, 1), (0, 1)))
        corners = np.stack([a, b, c, d], axis=1)
        areas = np.abs((c - a)[0] * (d - b)[1] - (c - a)[1] * (d - b)[0]) / 2
        size = np.maximum(np.hypot(*(c - a)), np.hypot(*(d - b)))
        sound = (np.hypot(*(a + c - b - d)) <= _BENT * size) & (size**2 * _BENT**2 < areas)
        sound &= size < max(*target.shape, 4 * source.sky.pixel_size / target.sky.pixel_size) / 2
        if not sound.all():  # on the seam or the rim of an all-sky map, the centre stands in
            centres = x[~sound] + left + 0.5, y[~sound] + top + 0.5
            there = source.onto(target, *centres)
            own = source.sky.solid_angles(centres[0] + 0.5, centres[1] + 0.5)
            ratio = own / target.sky.solid_angles(*(there + 0.5))
            areas[~sound] = np.where(ratio > 0, ratio, 1)
            corners[..., ~sound] = _square(np.floor(np.nan_to_num(there, nan=-1)))
        limits = np.array(target.shape[::-1])[:, None]
        outside = ((corners.max(axis=1) <= 0) | (corners.min(axis=1) >= limits)).any(axis=0)
        corners[..., outside] = _square(np.full((2, 1), -1.0))
        yield corners, areas


def _square(first: Values) -> Values:
    return first[:, None] + np.array([[0, 1, 1, 0], [0, 0, 1, 1]])[..., None]


def _overlaps(corners: Values, side: int) -> Values:
    """The signed area of each quadrilateral in each pixel of a square: `(y, x, quadrilateral)`.

    By Green's theorem, the area left of X and below Y is the integral of min(x, X) dy along the
    parts of the sides that are below Y.
    """
    edges = np.arange(1.0, side + 1)
    below = np.zeros((side + 1, side + 1, corners.shape[2]))
    for corner in range(4):
        (x0, y0), (x1, y1) = corners[:, corner - 1], corners[:, corner]
        slope = (x1 - x0) / np.where(y1 == y0, 1, y1 - y0)
        start, stop = np.minimum(y0, edges[:, None]), np.minimum(y1, edges[:, None])
        ends = x0 + slope * (start - y0), x0 + slope * (stop - y0)
        low, high = np.minimum(*ends)[:, None], np.maximum(*ends)[:, None]
        cut = np.clip(edges[:, None], low, high)
        share = (cut - low) / np.maximum(high - low, 1e-300)  # of the side, that is left of X
        mean = share * (low + cut) / 2 + (1 - share) * np.minimum(edges[:, None], high)
        below[1:, 1:] += mean * (stop - start)[:, None]
    return np.diff(np.diff(below, axis=0), axis=1)
