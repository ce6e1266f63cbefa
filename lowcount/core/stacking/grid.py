"""The grid of a stack, and the part of it that one input covers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from astropy.io import fits

from lowcount.core.readers.grid.frames import Values
from lowcount.core.readers.grid.sky import SAME_GRID, Sky, grid_text
from lowcount.core.readers.grid.systems import Systems, header_text

Window = tuple[slice, slice]
"""Rows and columns."""

SAME_SIZE = 1.01  # pixels that differ by less than this factor are equally fine
_SAMPLES = 33  # on a side, of the points within a plane that stand for it


@dataclass(frozen=True)
class Grid:
    """Pixel i runs from i to i + 1. Plain values, so that any worker can be sent one."""

    wcs: str
    shape: tuple[int, int]

    @classmethod
    def of(cls, sky: Sky, shape: Sequence[int]) -> "Grid":
        return cls(header_text(sky, Systems()), (int(shape[0]), int(shape[1])))

    @cached_property
    def sky(self) -> Sky:
        return Sky.of(fits.Header.fromstring(self.wcs)).across(self.shape[1])

    def __reduce__(self) -> tuple[type["Grid"], tuple[str, tuple[int, int]]]:
        return Grid, (self.wcs, self.shape)

    def __str__(self) -> str:
        return grid_text(self.shape, self.sky)

    def fresh(self) -> "Grid":
        """A copy for one thread: wcslib keeps working values in a WCS."""
        return Grid(self.wcs, self.shape)

    def onto(self, other: "Grid", x: Values, y: Values) -> Values:
        """Where points of this grid lie on `other`. NaN off the sky or its projection."""
        lon, lat = self.sky.to_world(x + 0.5, y + 0.5)
        there, on_sky = np.full((2, *x.shape), np.nan), np.isfinite(lon)
        there[:, on_sky] = other.sky.to_pixel(lon[on_sky], lat[on_sky], self.sky.frame)
        return there - 0.5

    def shift_to(self, other: "Grid") -> tuple[int, int] | None:
        """The row and column of the first pixel on `other`, if all pixels coincide with its."""
        points = np.array(np.meshgrid(*(np.linspace(0.1, n - 0.1, 9) for n in self.shape[::-1])))
        on_sky = np.isfinite(self.sky.to_world(*(points + 0.5))[0])
        shifts = (self.onto(other, *points) - points)[:, on_sky]
        whole = shifts[:, :1].round()
        if not on_sky.any() or not (np.abs(shifts - whole) <= SAME_GRID).all():
            return None
        return int(whole[1, 0]), int(whole[0, 0])

    def extent_on(self, other: "Grid") -> tuple[Values, Values] | None:
        """The first and the last edge in y and x. None if `other` cannot show all of this grid."""
        if shift := self.shift_to(other):
            return np.array(shift, float), np.add(shift, self.shape, dtype=float)
        edges = [np.arange(n + 1.0) for n in self.shape[::-1]]
        few = [np.linspace(0, n, _SAMPLES) for n in self.shape[::-1]]
        lines = np.meshgrid(edges[0], few[1]), np.meshgrid(few[0], edges[1])
        x, y = np.concatenate([np.reshape(line, (2, -1)) for line in lines], axis=1)
        on_sky = np.isfinite(self.sky.to_world(x + 0.5, y + 0.5)[0])
        there = self.onto(other, x[on_sky], y[on_sky])[::-1]
        if not there.size or not np.isfinite(there).all():
            return None
        rim = 0 if on_sky.all() else max(self.shape) / _SAMPLES  # which falls between the lines
        rim *= self.sky.pixel_size / other.sky.pixel_size
        return np.floor(there.min(axis=1) - rim), np.ceil(there.max(axis=1) + rim)

    def window_on(self, other: "Grid", margin: float = 0) -> Window:
        """The pixels of `other` that this grid may cover, widened by a `margin` of their size."""
        low, high = self.extent_on(other) or (np.zeros(2), np.array(other.shape, float))
        more = np.ceil(margin * (high - low))
        (top, left), (bottom, right) = np.clip([low - more, high + more], 0, other.shape).tolist()
        return slice(int(top), int(bottom)), slice(int(left), int(right))

    def part(self, window: Window) -> "Grid":
        """The same pixels within other bounds, which may lie beyond the present ones."""
        header = fits.Header.fromstring(self.wcs)
        header["CRPIX2"] -= window[0].start
        header["CRPIX1"] -= window[1].start
        return Grid.of(Sky.of(header), shape_of(window))


def shape_of(window: Window) -> tuple[int, int]:
    return window[0].stop - window[0].start, window[1].stop - window[1].start


def covering(grids: Sequence[Grid]) -> Grid | None:
    """The first of the finest grids, grown until it holds all. None if its projection cannot."""
    finest = min(grid.sky.pixel_size for grid in grids)
    base = next(grid for grid in grids if grid.sky.pixel_size <= finest * SAME_SIZE)
    if all(grid.shape == base.shape and grid.shift_to(base) == (0, 0) for grid in grids):
        return Grid.of(base.sky, base.shape)
    if base.sky.is_distorted:  # a polynomial holds only on its own image
        lon, lat = base.sky.to_world(*(np.array([n / 2]) for n in base.shape[::-1]))
        plane = Sky.centred(base.sky.frame, "TAN", float(lon[0]), float(lat[0]))
        base = Grid.of(plane.rebinned((0, 0), base.sky.pixel_size), (1, 1))
    extents = [extent for grid in grids if (extent := grid.extent_on(base))]
    if len(extents) < len(grids):
        return None
    low, high = np.min(extents, axis=0)[0], np.max(extents, axis=0)[1]
    return base.part((slice(int(low[0]), int(high[0])), slice(int(low[1]), int(high[1]))))
