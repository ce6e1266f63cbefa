"""Where the pixels of a plane lie: the two image axes of a FITS world coordinate system."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lowcount.core.base.errors import InputError
from lowcount.core.readers.notation import DEGREES

if TYPE_CHECKING:
    from lowcount.core.readers.fits.header import Header

Values = NDArray[np.float64]
Pair = tuple[Values, Values]
Frame = tuple[str, str, float | None]
"""The name of the longitude, and the reference system with its equinox."""

GALACTIC: Frame = ("GLON", "", None)
# FK5 at J2000 is taken as ICRS. They differ by 0.02″, and missions label one grid with either.
EQUATORIAL: Frame = ("RA", "ICRS", None)
LONGITUDE = re.compile(r"(RA|[A-Z]LON|[A-Z]{2}LN)(-|$)")
LATITUDE = re.compile(r"(DEC|[A-Z]LAT|[A-Z]{2}LT)(-|$)")
SAME_GRID = 0.05  # pixels; headers round their numbers, but a real shift is at least half a pixel


@dataclass(frozen=True, eq=False)
class Sky:
    """Pixels count from 1, as in FITS. Celestial axes are in degrees, with longitude first."""

    types: tuple[str, ...]
    units: tuple[str, ...]
    value: Values
    pixel: Values
    matrix: Values
    """World step on each axis (rows) for a step on each pixel axis (columns): CDi_j."""
    extras: Mapping[str, str | float] = field(default_factory=dict)
    """RADESYS, EQUINOX, LONPOLE, LATPOLE and PVi_m, where given."""

    @classmethod
    def centred(cls, frame: Frame, projection: str, lon: float, lat: float) -> "Sky":
        """A plane with north up, east left, and a pixel of 1° at (0, 0) on the given point."""
        names = ("GLON-", "GLAT-") if frame == GALACTIC else ("RA---", "DEC--")
        extras: dict[str, str | float] = {"RADESYS": frame[1]} if frame[1] else {}
        extras |= {"EQUINOX": frame[2]} if frame[2] else {}
        types = tuple(name + projection for name in names)
        matrix = np.diag([-1.0, 1.0])
        return cls(types, ("deg", "deg"), np.array([lon, lat]), np.zeros(2), matrix, extras)

    @property
    def is_celestial(self) -> bool:
        return bool(LONGITUDE.match(self.types[0])) and len(self.types[0]) == 8

    @property
    def frame(self) -> Frame:
        longitude = self.types[0].split("-")[0]
        return GALACTIC if longitude == "GLON" else (longitude, *equatorial_frame(self.extras)[1:])

    @property
    def pixel_size(self) -> float:
        return math.sqrt(abs(np.linalg.det(self.matrix)))

    def rebinned(self, corner: ArrayLike, size: float) -> "Sky":
        """Pixels `size` times as large, the first of which has its outer corner at `corner`."""
        pixel = (self.pixel - np.asarray(corner)) / size + 0.5
        return replace(self, pixel=pixel, matrix=self.matrix * size)

    def cards(self) -> dict[str, Any]:
        # CDELT with PC, since many tools read the pixel size from CDELT alone.
        steps = np.hypot(*self.matrix.T) * np.where(np.diag(self.matrix) < 0, -1, 1)
        turn = self.matrix / steps[:, None]
        cards: dict[str, Any] = {"WCSAXES": 2}
        for i in (0, 1):
            cards[f"CTYPE{i + 1}"] = self.types[i]
            cards |= {f"CUNIT{i + 1}": self.units[i]} if self.units[i] else {}
            for key, values in (("CRVAL", self.value), ("CRPIX", self.pixel), ("CDELT", steps)):
                cards[f"{key}{i + 1}"] = float(values[i])
        if not np.array_equal(turn, np.eye(2)):
            cards |= {f"PC{i + 1}_{j + 1}": float(turn[i, j]) for i in (0, 1) for j in (0, 1)}
        return cards | dict(self.extras)

    def header(self) -> str:
        from astropy.io import fits

        return fits.Header(list(self.cards().items())).tostring(endcard=False, padding=False)

    @cached_property
    def _wcs(self) -> Any:
        from astropy.wcs import Wcsprm

        wcs = Wcsprm(self.header().encode())
        wcs.set()
        return wcs

    def checked(self, name: str) -> "Sky":
        try:
            if not np.isfinite([*self.value, *self.pixel, *self.matrix.flat]).all():
                raise ValueError("a number is not finite")
            with np.errstate(all="ignore"):
                if not 0 < self.pixel_size < math.inf:
                    raise ValueError("the pixels have no size")
            if self.is_celestial:
                if abs(self.value[1]) > 90:
                    raise ValueError("the latitude is beyond the pole")
                _ = self._wcs
        except (ValueError, KeyError) as error:
            cause = str(error).strip().splitlines()[-1].rstrip(".")
            raise InputError(f"{name}: its WCS is not valid ({cause}); mend the header") from None
        return self

    def to_world(self, x: Values, y: Values) -> Pair:
        points = np.column_stack([x, y])
        if not self.is_celestial or not len(points):
            world = (points - self.pixel) @ self.matrix.T + self.value
        else:
            world = self._wcs.p2s(points, 1)["world"]
        return world[:, 0], world[:, 1]

    def to_pixel(self, lon: Values, lat: Values, frame: Frame) -> Pair:
        """NaN where the projection does not reach."""
        if not self.is_celestial or not len(lon):
            world = np.column_stack([lon, lat]) - self.value
            points = world @ np.linalg.inv(self.matrix).T + self.pixel
        else:
            world = np.column_stack(convert(lon, lat, frame, self.frame))
            points = self._wcs.s2p(world, 1)["pixcrd"]
        return points[:, 0], points[:, 1]

    def matches(self, other: "Sky", shape: tuple[int, ...]) -> bool:
        """Whether a plane of `shape` has its pixels in the same places under both."""
        if self.is_celestial != other.is_celestial:
            return True  # nothing to compare
        if self.is_celestial and self.frame != other.frame:
            return False
        x, y = (
            v.ravel() for v in np.meshgrid(*(np.linspace(0.6, n + 0.4, 7) for n in shape[::-1]))
        )
        there = np.array(other.to_pixel(*self.to_world(x, y), self.frame))
        back = np.array(self.to_pixel(*self.to_world(x, y), self.frame))
        on_sky = np.isfinite(back).all(axis=0)
        return bool((np.abs(there - back)[:, on_sky] <= SAME_GRID).all())


def grid_text(shape: tuple[int, ...], sky: Sky | None) -> str:
    """A plane of `shape` `(y, x)` in words."""
    text = f"{shape[1]} × {shape[0]} pixels"
    if sky is None:
        return f"{text} with no WCS"
    lon, lat = sky.to_world(np.array([shape[1] + 1]) / 2, np.array([shape[0] + 1]) / 2)
    size = f"{sky.pixel_size:.6g}"
    if sky.is_celestial:
        size = f"{size}°" if sky.pixel_size >= 0.01 else f"{sky.pixel_size * 3600:.6g}″"
    angle = math.degrees(
        math.atan2(-sky.matrix[0, 1] * np.sign(sky.matrix[0, 0]), sky.matrix[1, 1])
    )
    turned = f", turned by {angle:.4g}°" if abs(angle) > 1e-6 else ""
    mirrored = ", east right" if sky.is_celestial and np.linalg.det(sky.matrix) > 0 else ""
    centre = f"({lon[0]:.6f}, {lat[0]:.6f}) in {sky.types[0]}/{sky.types[1]}"
    return f"{text} of {size} centred on {centre}{turned}{mirrored}"


def equatorial_frame(cards: Mapping[str, Any]) -> Frame:
    """The frame that RADESYS and EQUINOX name, with the defaults of the FITS standard."""
    equinox = cards.get("EQUINOX")
    system = cards.get("RADESYS") or ("FK4" if equinox and equinox < 1984 else "FK5")
    if system == "ICRS" or (system == "FK5" and equinox in (None, 2000)):
        return EQUATORIAL
    return "RA", system, equinox or 1950.0


def convert(lon: Values, lat: Values, source: Frame, target: Frame) -> Pair:
    if source == target:
        return lon, lat
    from astropy import coordinates

    def known(frame: Frame) -> Any:
        match frame:
            case ("GLON", _, _):
                return coordinates.Galactic()
            case ("RA", "ICRS", _):
                return coordinates.ICRS()
            case ("RA", "FK5", equinox):
                return coordinates.FK5(equinox=f"J{equinox}")
            case ("RA", "FK4", equinox):
                return coordinates.FK4(equinox=f"B{equinox}")
            case ("ELON", "ICRS", _):
                return coordinates.BarycentricMeanEcliptic()
        raise InputError(f"positions cannot be converted to or from {frame[0]} in {frame[1]}")

    point = coordinates.SkyCoord(lon, lat, unit="deg", frame=known(source))
    moved = point.transform_to(known(target)).spherical
    return moved.lon.deg, moved.lat.deg


def frame_cards(header: "Header") -> dict[str, str | float]:
    """RADESYS and EQUINOX, also from their old names."""
    cards: dict[str, str | float] = {}
    named = (header.text("RADESYS") or header.text("RADECSYS")).upper()
    if system := re.search("ICRS|FK5|FK4(-NO-E)?|GAPPT", named):
        cards["RADESYS"] = system[0]
    equinox = header.get("EQUINOX", header.get("EPOCH"))
    if year := re.fullmatch(r"[JB]?(\d{4}(\.\d*)?)", str(equinox).strip()):
        cards["EQUINOX"] = float(year[1])
    return cards


def image_sky(
    header: "Header", axes: tuple[int, int] = (1, 2), warn: Callable[[str, str], None] | None = None
) -> Sky | None:
    """The WCS of two FITS axes, given in the order x, y.

    A missing card is refused or, with a way to `warn`, takes the default of the standard.
    """
    types = [_axis_type(header.text(f"CTYPE{i}")) for i in axes]
    if not any(types):
        return None
    celestial = bool(LONGITUDE.match(types[0]) and LATITUDE.match(types[1]))
    if not celestial and any(LONGITUDE.match(kind) or LATITUDE.match(kind) for kind in types):
        raise InputError(
            f"{header.name}: its image axes {types} are not a longitude and a latitude"
        )

    def numbers(key: str, default: float) -> Values:
        missing = [f"{key}{i}" for i in axes if f"{key}{i}" not in header]
        if celestial and missing:
            if warn is None:
                raise InputError(f"{header.name}: its WCS lacks {missing[0]}; mend the header")
            warn(header.name, f"its WCS lacks {' and '.join(missing)}, taken as {default}")
        return np.array([header.number(f"{key}{i}", default) for i in axes])

    def matrix_of(key: str, diagonal: float) -> Values | None:
        names = [[f"{key}{i}_{j}" for j in axes] for i in axes]
        if not any(name in header for row in names for name in row):
            names = [[f"{key}{i:03}{j:03}" for j in axes] for i in axes]  # the draft's spelling
        if not any(name in header for row in names for name in row):
            return None
        cells = [header.number(names[i][j], diagonal * (i == j)) for i in (0, 1) for j in (0, 1)]
        return np.reshape(cells, (2, 2))

    matrix, turn = matrix_of("CD", 0), matrix_of("PC", 1)
    if turn is not None:
        matrix = np.array([[header.number(f"CDELT{i}", 1)] for i in axes]) * turn
    elif matrix is None:
        angle = math.radians(header.number(f"CROTA{axes[1]}", 0))  # the latitude's, by convention
        cos, sin = math.cos(angle), math.sin(angle)
        matrix = np.array([[cos, -sin], [sin, cos]]) * numbers("CDELT", 1)
    value, units = numbers("CRVAL", 0), [header.text(f"CUNIT{i}") for i in axes]
    extras: dict[str, str | float] = {}
    if celestial:
        if unknown := [unit for unit in units if unit and unit.lower() not in DEGREES]:
            raise InputError(f"{header.name}: the unit {unknown[0]!r} of its WCS is not an angle")
        scale = np.array([DEGREES[unit.lower() or "deg"] for unit in units])
        value, matrix, units = value * scale, matrix * scale[:, None], ["deg", "deg"]
        extras = {} if types[0].startswith("GLON") else frame_cards(header)
        extras |= {key: header.number(key, 0) for key in ("LONPOLE", "LATPOLE") if key in header}
        for key in header.keys():  # noqa: SIM118
            if (term := re.fullmatch(r"PV(\d)_(\d+)", key)) and int(term[1]) in axes:
                extras[f"PV{axes.index(int(term[1])) + 1}_{term[2]}"] = header.number(key, 0)
    sky = Sky(tuple(types), tuple(units), value, numbers("CRPIX", 0), matrix, extras)
    return sky.checked(header.name)


def _axis_type(text: str) -> str:
    """A celestial CTYPE in its standard form of eight characters, which old files miss."""
    parts = re.fullmatch(r"([A-Z]{2,4})-+([A-Z]{3})(-SIP)?", text.upper())
    if parts and (LONGITUDE.match(parts[1]) or LATITUDE.match(parts[1])):
        return f"{parts[1]:-<5}{parts[2]}"
    return text
