"""Which pixels of the counts a region holds: those whose centres lie inside it."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lowcount.core.base.errors import InputError
from lowcount.core.readers.files import Reading
from lowcount.core.readers.grid.frames import Frame, Pair, Values, convert
from lowcount.core.readers.grid.raster import STRIP, Raster
from lowcount.core.readers.grid.sky import Sky, distance
from lowcount.core.readers.regions.shapes import (
    ANGLE,
    IMAGE,
    OWN_SKY,
    PHYSICAL,
    Length,
    Regions,
    Shape,
)

Flags = NDArray[np.bool_]
_RING = np.linspace(0, 2 * np.pi, 64, endpoint=False)
_WIDE = 10  # degrees; the outline of a larger shape may not bound its pixels


def region_map(name: str, regions: Regions, role: str, counts: Raster, reading: Reading) -> Raster:
    """True inside the regions, on the grid of `counts`."""
    included, excluded = regions.included, regions.excluded
    if not included and not excluded:
        if role == "mask":
            raise InputError(f"{name}: holds no region, so it would leave no pixel")
        reading.warn(name, "it holds no region, so nothing is excluded")
    elif not included and role == "exclude":
        reading.decide("The shapes to exclude all have a minus sign, which is not taken twice.")
        included, excluded = excluded, []
    elif not included:
        included = [[Shape("field")]]
    plane = _Plane(name, counts, reading)
    inside, touched = np.zeros(counts.shape[1:], bool), False
    for groups, value in ((included, True), (excluded, False)):
        for group in groups:
            window, held = plane.draw(group)
            inside[window][held] = value
            touched |= bool(held.any()) and (len(group) > 1 or group[0].outline != "field")
    if role == "mask" and not inside.any():
        raise InputError(f"{name}: its regions hold no pixel of the counts; check their system")
    if (included or excluded) and not touched:
        reading.warn(name, "none of its shapes lies on the counts; check their system")
    reading.decide(f"The regions of the {role} hold {inside.sum():,} of {inside.size:,} pixels.")
    return Raster(name, inside[None], sky=counts.sky, transposed=counts.transposed)


class _Plane:
    """The pixels of the counts, from 1, as each system of coordinates sees them."""

    def __init__(self, name: str, counts: Raster, reading: Reading) -> None:
        self.name, self.counts, self.reading = name, counts, reading

    def draw(self, group: list[Shape]) -> tuple[tuple[slice, slice], Flags]:
        """A window that holds the intersection of `group`, and its pixels that are inside."""
        low, high = np.ones(2), np.array(self.counts.shape[:0:-1], float)
        with np.errstate(all="ignore"):
            for shape in group:
                if not shape.negated and np.isfinite(outline := self._outline(shape)).all():
                    low = np.maximum(low, np.floor(outline.min(axis=1)) - 1)
                    high = np.minimum(high, np.ceil(outline.max(axis=1)) + 1)
            if (low > high).any():
                return (slice(0), slice(0)), np.zeros((0, 0), bool)
            x, y = (np.arange(low[i], high[i] + 1) for i in (0, 1))
            held, step = np.ones((len(y), len(x)), bool), max(1, STRIP // len(x))
            for at in range(0, len(y), step):
                pixels = np.meshgrid(x, y[at : at + step])
                for shape in group:
                    held[at : at + step] &= self._holds(shape, *pixels) != shape.negated
            first = group[0]
            if len(group) == len(first.points) == 1 and not (first.inner or held.any()):
                # A point, or a source that is smaller than a pixel, takes the pixel that it is in.
                centre = np.floor(np.add(self._pixels(first, *np.transpose(first.points)), 0.5))
                held = (x == centre[0]) & (y[:, None] == centre[1])
        return (slice(int(y[0]) - 1, int(y[-1])), slice(int(x[0]) - 1, int(x[-1]))), held

    @property
    def _sky(self) -> Sky:
        if not (self.counts.sky and self.counts.sky.is_celestial):
            raise InputError(f"{self.name}: is in sky coordinates, and the counts have no WCS")
        return self.counts.sky

    def _physical(self, system: Any) -> Sky | None:
        """The WCS of a system of pixels, or None for the pixels of the counts themselves."""
        counts, options = self.counts, self.reading.options
        asked = options.pixel_size or options.center or options.width
        is_of_a_file = (options.like or options.exposure or options.background) and not asked
        if system == IMAGE and counts.is_binned_here and not is_of_a_file:
            doubt = "its image coordinates are taken as pixels of the grid chosen for the events"
            self.reading.warn(self.name, doubt)
        if system == PHYSICAL and not counts.systems.physical:
            if counts.is_binned_here:
                raise InputError(f"{self.name}: is in physical pixels, and the events have none")
            self.reading.decide("The counts state no physical coordinates, so those are pixels.")
        return counts.systems.physical if system == PHYSICAL else None

    def _frame(self, shape: Shape) -> Frame | None:
        if isinstance(shape.system, tuple):
            return shape.system
        return self._sky.frame if shape.system == OWN_SKY else None

    def _pixels(self, shape: Shape, first: Values, second: Values) -> Pair:
        if frame := self._frame(shape):
            return self._sky.to_pixel(first, second, frame)
        first, second = (second, first) if self.counts.transposed else (first, second)
        physical = self._physical(shape.system)
        return physical.to_pixel(first, second, physical.frame) if physical else (first, second)

    def _coordinates(self, shape: Shape, x: Values, y: Values) -> Pair:
        if frame := self._frame(shape):
            return convert(*self._sky.to_world(x, y), self._sky.frame, frame)
        x, y = physical.to_world(x, y) if (physical := self._physical(shape.system)) else (x, y)
        return (y, x) if self.counts.transposed else (x, y)

    def _sizes(self, shape: Shape, lengths: tuple[Length, ...]) -> list[float]:
        """In the unit of the shape's own system."""

        def pixel(unit: Any) -> float:
            own = self._sky if unit == ANGLE else self._physical(unit) if unit != IMAGE else None
            return own.pixel_size if own else 1.0

        wanted = ANGLE if self._frame(shape) else shape.system
        return [v if unit == wanted else v / pixel(unit) * pixel(wanted) for v, unit in lengths]

    def _outline(self, shape: Shape) -> Values:
        """Pixels round the shape, with NaN among them if that cannot be told."""
        if len(shape.points) > 1:
            return self._corners(shape)
        if not shape.outer:
            return np.full((2, 1), np.nan)
        (first, second), radius = shape.points[0], math.hypot(*self._sizes(shape, shape.outer))
        if not self._frame(shape):
            ring = first + radius * np.cos(_RING), second + radius * np.sin(_RING)
        elif radius < _WIDE and abs(second) + radius < 90 - _WIDE:
            stretch = 1 / math.cos(math.radians(abs(second) + radius))
            ring = first + radius * stretch * np.cos(_RING), second + radius * np.sin(_RING)
        else:
            return np.full((2, 1), np.nan)
        outline = np.array(self._pixels(shape, *ring))
        # A shape that the projection does not reach at all is far from the counts.
        return np.full((2, 1), -9.0) if np.isnan(outline).all() else outline

    def _corners(self, shape: Shape) -> Values:
        corners = np.array(self._pixels(shape, *np.transpose(shape.points)))
        if shape.outline == "rectangle":
            middle, half = corners.mean(axis=1, keepdims=True), np.diff(corners) / 2
            upright = half * np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]])
            turn = shape.angle if self.counts.transposed else -shape.angle
            return middle + np.array(_turned(upright[0], upright[1], turn))
        return corners

    def _holds(self, shape: Shape, x: Values, y: Values) -> Flags:
        if shape.outline == "field":
            return np.ones(x.shape, bool)
        if len(shape.points) > 1:
            return _in_polygon(self._corners(shape), x, y)
        u, v = _turned(*self._offsets(shape, x, y), shape.angle)

        def reach(lengths: tuple[Length, ...]) -> Values:
            a, b = self._sizes(shape, lengths)
            return (
                np.maximum(abs(u / a), abs(v / b))
                if shape.outline == "box"
                else np.hypot(u / a, v / b)
            )

        inside = reach(shape.outer) <= 1 if shape.outer else np.isfinite(u)
        if shape.inner:
            inside &= ~(reach(shape.inner) < 1)
        if shape.wedge and (span := (shape.wedge[1] - shape.wedge[0]) % 360):
            inside &= (np.degrees(np.arctan2(v, u)) - shape.wedge[0]) % 360 <= span
        return inside

    def _offsets(self, shape: Shape, x: Values, y: Values) -> Pair:
        """From the centre: on the sky, true distances to the west and to the north."""
        places, centre = self._coordinates(shape, x, y), shape.points[0]
        if not (frame := self._frame(shape)):
            return places[0] - centre[0], places[1] - centre[1]
        from astropy.coordinates import position_angle

        bearing = position_angle(*np.radians(centre), *np.radians(places)).rad
        west = 1 if frame[0] == "HPLN" else -1  # on the Sun, longitude grows westwards
        apart = distance(places, centre)
        return west * apart * np.sin(bearing), apart * np.cos(bearing)


def _turned(u: Values, v: Values, angle: float) -> Pair:
    """As seen from axes that are turned anticlockwise by `angle`."""
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    return u * cos + v * sin, v * cos - u * sin


def _in_polygon(corners: Values, x: Values, y: Values) -> Flags:
    """By the number of edges that a ray from each point crosses."""
    inside = np.zeros(x.shape, bool)
    if np.isfinite(corners).all():
        for (x0, y0), (x1, y1) in zip(corners.T, np.roll(corners.T, 1, axis=0), strict=True):
            rows = (y0 > y[:, 0]) != (y1 > y[:, 0])
            inside[rows] ^= x[rows] < x0 + (y[rows] - y0) * (x1 - x0) / (y1 - y0)
    return inside
