"""What a region file describes, and which of its numbers mean what. Faults raise ValueError."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from lowcount.core.readers.grid.frames import EQUATORIAL, Frame
from lowcount.core.readers.notation import DEGREES, NUMBER

IMAGE, PHYSICAL, ANGLE, OWN_SKY = "image", "physical", "deg", "wcs"
System = str | Frame
"""IMAGE, PHYSICAL, OWN_SKY for the frame of the counts, or a frame."""
NO_AREA = ("line", "vector", "text", "ruler", "compass", "projection", "segment", "composite")
_ANGLES = {
    '"': DEGREES["arcsec"],
    "''": DEGREES["arcsec"],
    "'": 1 / 60,
    "d": 1,
    "r": DEGREES["rad"],
}
_PIXELS = {"i": IMAGE, "p": PHYSICAL}
_WITH_UNIT = re.compile(rf"""({NUMBER})(''|["'drip]?)""")
_SEXAGESIMAL = re.compile(r"([-+]?)(\d{1,3})([:hd])(\d\d?)[:m](\d\d?(?:\.\d*)?)s?")
_LARGEST = 1e15


class Length(NamedTuple):
    value: float
    unit: str
    """IMAGE or PHYSICAL pixels, or an ANGLE."""


@dataclass(frozen=True)
class Shape:
    outline: str
    """ellipse, box, polygon, rectangle (by two corners) or field (everywhere)."""
    system: System = IMAGE
    points: tuple[tuple[float, float], ...] = ()
    """The centre, or the corners."""
    outer: tuple[Length, ...] = ()
    """The two half-axes. Without them the shape has no outer edge."""
    inner: tuple[Length, ...] = ()
    angle: float = 0
    """Anticlockwise from the x axis or, on the sky, from west through north."""
    wedge: tuple[float, float] | None = None
    """From one angle to another, counted from `angle`."""
    negated: bool = False


@dataclass(frozen=True)
class Regions:
    """The union of `included`, each of which is an intersection, without those of `excluded`."""

    included: list[list[Shape]]
    excluded: list[list[Shape]]


def shape_of(name: str, words: Sequence[str], system: System) -> Shape:
    """The shape `name(words)` of DS9 or CIAO."""
    count = len(words)
    if name == "field" and not count:
        return Shape("field")
    corners = {"polygon": count // 2, "rectangle": 2, "rotrectangle": 2}.get(name, 1)
    if count < 2 * corners or (name == "polygon" and (count < 6 or count % 2)):
        raise ValueError(f"{name} cannot have {count} numbers")
    placed = [_point(words[at], words[at + 1], system) for at in range(0, 2 * corners, 2)]
    if len({own for own, _ in placed}) > 1:
        raise ValueError(f"the corners of the {name} are in different systems")
    shape = Shape("ellipse", placed[0][0], tuple(point for _, point in placed))
    rest = list(words[2 * corners :])
    is_box = name in ("box", "rotbox", "bpanda")

    def ring(inner: Sequence[str], outer: Sequence[str], angle: str = "0") -> Shape:
        """A box is given by its whole sides, and a circle by one radius."""
        sizes = [
            tuple(_length(word, system, 0.5 if is_box else 1) for word in (list(pair) * 2)[:2])
            for pair in (inner, outer)
        ]
        if any(a.unit == b.unit and a.value > b.value for a, b in zip(*sizes, strict=False)):
            raise ValueError(f"the inner edge of the {name} is beyond its outer edge")
        outline = "box" if is_box else "ellipse"
        return replace(shape, outline=outline, inner=sizes[0], outer=sizes[1], angle=_angle(angle))

    def wedge(of: Shape, ends: Sequence[str]) -> Shape:
        return replace(of, wedge=(_angle(ends[0]), _angle(ends[1])))

    match name, len(rest):
        case "polygon", _:
            return replace(shape, outline="polygon")
        case (("rectangle" | "rotrectangle"), (0 | 1)):
            return replace(shape, outline="rectangle", angle=_angle(rest[0]) if rest else 0)
        case "point", 0:
            return ring([], ["0i"])
        case "circle", 1:
            return ring([], rest)
        case "annulus", size if size >= 2:
            return ring(rest[:1], rest[-1:])
        case (("ellipse" | "box" | "rotbox"), size) if size >= 2:
            angle = rest.pop() if size % 2 else "0"
            return ring(rest[:2] if len(rest) > 2 else [], rest[-2:], angle)
        case "elliptannulus", 6 if _angle(rest[4]) == _angle(rest[5]):
            return ring(rest[:2], rest[2:4], rest[4])
        case (("pie" | "sector"), 2):
            return wedge(shape, rest)
        case "pie", 4:
            return wedge(ring(rest[:1], rest[1:2]), rest[2:])
        case "panda", 6:
            return wedge(ring(rest[3:4], rest[4:5]), rest)
        case (("epanda" | "bpanda"), (8 | 9)):
            return wedge(ring(rest[3:5], rest[5:7], *rest[8:]), rest)
    raise ValueError(f"{name[:20]} with {count} numbers is not a known shape")


def _number(word: str) -> tuple[float, str]:
    parts = _WITH_UNIT.fullmatch(word)
    if not parts or not abs(float(parts[1])) < _LARGEST:
        raise ValueError(f"{word[:20]!r} is not a number")
    return float(parts[1]), parts[2]


def _point(first: str, second: str, system: System) -> tuple[System, tuple[float, float]]:
    """CIAO names no system: a position that is written as an angle is equatorial."""
    frame = EQUATORIAL if system in (IMAGE, PHYSICAL) else system
    in_hours = frame == OWN_SKY or frame[0] == "RA"
    found: list[tuple[System, float]] = []
    for word, is_longitude in ((first, True), (second, False)):
        if parts := _SEXAGESIMAL.fullmatch(word):
            if max(int(parts[4]), float(parts[5])) > 60:
                raise ValueError(f"{word} has more than 60 minutes or seconds")
            value = int(parts[2]) + int(parts[4]) / 60 + float(parts[5]) / 3600
            hours = parts[3] == "h" or (parts[3] == ":" and is_longitude and in_hours)
            found.append(
                (frame, math.copysign(value * (15 if hours else 1), float(f"{parts[1]}1")))
            )
        else:
            value, unit = _number(word)
            own = frame if unit in _ANGLES else _PIXELS.get(unit, system)
            found.append((own, value * _ANGLES.get(unit, 1)))
    (own, x), (other, y) = found
    if own != other:
        raise ValueError(f"{first} and {second} are in different systems")
    if own not in (IMAGE, PHYSICAL) and (abs(x) > 360 or abs(y) > 90):
        raise ValueError(f"{first}, {second} is no position on the sky")
    return own, (x, y)


def _length(word: str, system: System, share: float) -> Length:
    value, unit = _number(word)
    if value < 0:
        raise ValueError(f"the length {word} is negative")
    if unit in _ANGLES:
        return Length(share * value * _ANGLES[unit], ANGLE)
    plain = str(system) if system in (IMAGE, PHYSICAL) else ANGLE
    return Length(share * value, _PIXELS.get(unit, plain))


def _angle(word: str) -> float:
    value, unit = _number(word)
    if unit in _PIXELS:
        raise ValueError(f"{word} is not an angle")
    return value * _ANGLES.get(unit, 1)
