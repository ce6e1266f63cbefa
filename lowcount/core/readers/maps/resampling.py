"""A map brought onto the grid of the counts, which are never resampled themselves.

Each pixel of the counts is a quadrilateral on the map. The map's integral over it follows from
Green's theorem and the summed-area table (Crow 1984), with each side taken as a staircase.
Neighbours share their sides, so whatever leaves one pixel enters another and totals are exact.
"""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lowcount.core.base.errors import InputError
from lowcount.core.readers.files import Reading
from lowcount.core.readers.grid.frames import Values
from lowcount.core.readers.grid.raster import MASKS, Raster, Scaling
from lowcount.core.readers.grid.sky import SAME_GRID, Sky, grid_text
from lowcount.core.readers.raw import RawArray

_BLOCK = 256  # pixels on a side, of the counts or of the map, that are held at once
_STAIRS = 4  # steps on a slanting side
_SLIVER = 0.05  # of the smaller of two pixels: an overlap that a mask may pass over
_BENT = 0.1  # of its size: a pixel whose centre is further from its corners' mean is torn


def is_same_grid(other: Raster, counts: Raster) -> bool:
    shape = counts.shape[1:]
    if other.shape[1:] != shape:
        return False
    if other.sky and counts.sky:
        return other.sky is counts.sky or counts.sky.matches(other.sky, shape)
    return other.transposed == counts.transposed  # nothing says that an exchange applies to both


def grids_text(other: Raster, counts: Raster) -> str:
    return (
        f"It has {grid_text(other.shape[1:], other.sky)}; "
        f"the counts have {grid_text(counts.shape[1:], counts.sky)}"
    )


def on_grid(role: str, raster: Raster, counts: Raster, reading: Reading, *, adds: bool) -> Raster:
    """`raster` on the grid of `counts`, blank where it does not reach.

    If its values are amounts that `adds` up, they are shared out. Otherwise they are averaged.
    """
    own, wanted = _comparable(role, raster, counts)
    shape = (raster.shape[0], *counts.shape[1:])
    reading.limit_cube(raster.name, shape, np.dtype(np.float32).itemsize)
    array = RawArray.zeros(raster.name, reading, np.float32, shape)
    side = int(np.clip(_BLOCK * own.pixel_size / wanted.pixel_size, 4, _BLOCK))
    spans = ([slice(at, min(at + side, n)) for at in range(0, n, side)] for n in shape[1:])
    missed = 0
    for rows, columns in itertools.product(*spans):
        with np.errstate(all="ignore"):
            try:
                block = _Block(own, wanted, rows, columns, raster.shape[1:])
            except InputError as error:
                raise InputError(f"{raster.name}: {error}") from None
            missed += int((~block.reached & block.on_sky).sum())
            for plane in range(shape[0]):
                result = np.full(block.area.shape, np.nan)
                if block.reached.any():
                    values = raster.scaling(raster.array[(slice(plane, plane + 1), *block.box)][0])
                    result = block.resampled(values.astype(np.float64), role, adds)
                array[(slice(plane, plane + 1), rows, columns)] = result[None]
    if missed == shape[1] * shape[2]:
        raise InputError(
            f"{raster.name}: the {role} does not overlap the counts.\n{grids_text(raster, counts)}"
        )
    if missed and role != "exclude":
        reading.warn(raster.name, f"the {role} does not reach {missed:,} pixels, which are masked")
    how = ", conserving its counts" if adds else ""
    source = grid_text(raster.shape[1:], own)
    reading.decide(f"The {role} is resampled to the grid of the counts from {source}{how}.")
    return replace(raster, array=array, scaling=Scaling(), sky=counts.sky)


def _comparable(role: str, raster: Raster, counts: Raster) -> tuple[Sky, Sky]:
    pairs = (raster.sky, counts.sky), (raster.systems.physical, counts.systems.physical)
    for own, wanted in pairs:
        if own and wanted:
            same_axes = [kind.upper() for kind in own.types] == [k.upper() for k in wanted.types]
            if same_axes or (own.is_celestial and wanted.is_celestial):
                return own, wanted
    raise InputError(
        f"{raster.name}: the {role} is on another grid, and no coordinates relate the two.\n"
        f"{grids_text(raster, counts)}"
    )


class _Block:
    """Some pixels of the counts on the map, in whose coordinates pixel i runs from i to i + 1."""

    def __init__(
        self, own: Sky, wanted: Sky, rows: slice, columns: slice, shape: tuple[int, ...]
    ) -> None:
        def on_map(x: Values, y: Values) -> Values:
            return np.array(own.to_pixel(*wanted.to_world(x, y), wanted.frame)) - 0.5

        x, y = np.meshgrid(*(np.arange(s.start, s.stop + 1) + 0.5 for s in (columns, rows)))
        corners = on_map(x, y)
        if (np.abs(corners - corners.round()) <= SAME_GRID).all() and (
            np.abs(np.diff(corners.round(), axis=2)).max(axis=0).min() >= 1
        ):
            corners = corners.round()  # the grids share their edges, but for a header's rounding
        x, y = x[1:, 1:] - 0.5, y[1:, 1:] - 0.5
        centres, self.on_sky = on_map(x, y), np.isfinite(wanted.to_world(x, y)[0])
        a, b, c, d = (
            corners[:, :-1, :-1],
            corners[:, :-1, 1:],
            corners[:, 1:, 1:],
            corners[:, 1:, :-1],
        )
        self.area = ((c - a)[0] * (d - b)[1] - (c - a)[1] * (d - b)[0]) / 2
        size = np.maximum(np.hypot(*(c - a)), np.hypot(*(d - b)))
        # On the seam or the rim of an all-sky map, corners say nothing, and the centre stands in.
        self.torn = ~(np.hypot(*((a + b + c + d) / 4 - centres)) <= _BENT * size)
        self.sign, self.area = np.sign(self.area), np.abs(self.area)
        if self.torn.any() and own.is_celestial:
            there = own.solid_angles(*(centres[:, self.torn] + 0.5))
            self.area[self.torn] = wanted.solid_angles(x[self.torn], y[self.torn]) / there

        limits = np.array(shape[::-1])[:, None]
        points = np.concatenate([corners.reshape(2, -1), centres.reshape(2, -1)], axis=1)
        points = np.nan_to_num(points[:, np.isfinite(points).all(axis=0)]).clip(0, limits)
        points = points if points.size else np.zeros((2, 1))
        low = np.maximum(points.min(axis=1) - 1, 0).astype(int)
        high = np.minimum(points.max(axis=1) + 2, limits[:, 0]).astype(int)
        self.box = slice(low[1], high[1]), slice(low[0], high[0])
        self.inside = ((centres >= 0) & (centres <= limits[..., None])).all(axis=0)
        self.corners, self.centres = (
            np.nan_to_num(v) - low[:, None, None] for v in (corners, centres)
        )
        upright = np.minimum(*np.abs(np.diff(self.corners, axis=2))).max() < 1e-6
        self.stairs = 1 if upright else _STAIRS
        self.covered = self._integral(np.ones(high[::-1] - low[::-1]))
        self.reached = self.covered >= self.area * (0.5 - 1e-6)

    def resampled(self, values: Values, role: str, adds: bool) -> Values:
        finite = np.isfinite(values)
        values = np.where(finite, values, 0)
        if role in MASKS:  # a pixel that takes in any part of an unwanted one is unwanted
            unwanted = self._integral((values == 0) if role == "mask" else (values != 0))
            unwanted = unwanted > _SLIVER * np.minimum(self.area, 1)
            return (self.reached & ~unwanted if role == "mask" else unwanted).astype(float)
        known = self.covered if finite.all() else self._integral(finite)
        mean = np.maximum(self._integral(values), 0) / known
        if not values.all():  # or the rounding of the table would expose what was not exposed
            mean[self._integral(values > 0) < 1e-6 * self.area] = 0
        if not adds:
            finer = self.inside & (self.torn | (self.area < 0.99))
            mean = np.where(finer, self._interpolated(values), mean) if finer.any() else mean
        mean[~(known >= self.area * (0.5 - 1e-6))] = np.nan
        return mean * self.area if adds else mean

    def _nearest(self, values: NDArray[Any]) -> Values:
        return _sampled(values.astype(np.float64), *(self.centres - 0.5), order=0)

    def _interpolated(self, values: Values) -> Values:
        """Among the pixels that are not 0, so that an edge of the detector stays where it is."""
        total, weight = (_sampled(v, *(self.centres - 0.5)) for v in (values, (values > 0) * 1.0))
        return np.where(self._nearest(values) > 0, total / weight, 0)

    def _integral(self, values: NDArray[Any]) -> Values:
        table = np.pad(values.cumsum(0, np.float64).cumsum(1), ((1, 0), (1, 0)))

        def along(start: Values, stop: Values) -> Values:
            total, step = np.zeros(start.shape[1:]), (stop - start) / self.stairs
            for stair in range(self.stairs):
                x, y = start[0] + (stair + 0.5) * step[0], start[1] + stair * step[1]
                total += _sampled(table, x, y + step[1]) - _sampled(table, x, y)
            return total

        upwards = along(self.corners[:, :-1], self.corners[:, 1:])
        across = along(self.corners[:, :, :-1], self.corners[:, :, 1:])
        integral = self.sign * (np.diff(upwards, axis=1) - np.diff(across, axis=0))
        if self.torn.any():
            return np.where(self.torn, self._nearest(values) * self.inside * self.area, integral)
        return integral


def _sampled(values: NDArray[Any], x: Values, y: Values, *, order: int = 1) -> Values:
    from scipy.ndimage import map_coordinates

    places = [v.clip(0, size - 1) for v, size in zip((y, x), values.shape, strict=True)]
    return map_coordinates(values, places, order=order, mode="nearest")
