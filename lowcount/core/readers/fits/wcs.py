"""The WCS of a header: its cards are picked and checked here, and astropy interprets them.

Given a whole header, wcslib passes over a damaged card in silence, and fails on a spectral axis
or a stray card that has nothing to do with the plane.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lowcount.core.base.errors import InputError
from lowcount.core.readers.fits.header import Header
from lowcount.core.readers.grid.frames import LATITUDE, LONGITUDE
from lowcount.core.readers.grid.sky import Sky
from lowcount.core.readers.notation import DEGREES

Warn = Callable[[str, str], None]
_OF_AXIS = re.compile(r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA)(\d+)()([A-Z]?)")
_OF_PAIR = re.compile(r"(PC|CD|PV)(\d{3}|\d\d?(?=_))_?(\d+)([A-Z]?)")  # PC001002 is the draft's
_TEXT = ("CTYPE", "CUNIT")


def frame_cards(header: Header) -> dict[str, Any]:
    """RADESYS and EQUINOX, also from their old names."""
    cards: dict[str, Any] = {}
    named = (header.text("RADESYS") or header.text("RADECSYS")).upper()
    if system := re.search("ICRS|FK5|FK4(-NO-E)?|GAPPT", named):
        cards["RADESYS"] = system[0]
    equinox = header.get("EQUINOX", header.get("EPOCH"))
    if year := re.fullmatch(r"[JB]?(\d{4}(\.\d*)?)", str(equinox).strip()):
        cards["EQUINOX"] = float(year[1])
    return cards


def axis_cards(header: Header, axes: Sequence[int], system: str = "") -> dict[str, Any]:
    """The cards of some `axes` of one WCS, as those of axes 1, 2 and so on of the primary."""
    numbers, cards = {axis: at for at, axis in enumerate(axes, 1)}, {}
    for key in header.keys():  # noqa: SIM118
        parts = _OF_AXIS.fullmatch(key) or _OF_PAIR.fullmatch(key)
        if parts and parts[4] == system and (i := numbers.get(int(parts[2]))):
            j = parts[3] and (int(parts[3]) if parts[1] == "PV" else numbers.get(int(parts[3])))
            if j is not None:
                value = header.text(key) if parts[1] in _TEXT else header.number(key)
                cards[f"{parts[1]}{i}_{j}".rstrip("_")] = value
    return cards


def image_sky(
    header: Header, axes: tuple[int, int] = (1, 2), warn: Warn | None = None
) -> Sky | None:
    """The WCS of two FITS axes, given in the order x, y.

    A missing card is refused or, with a way to `warn`, takes the default of the standard.
    """
    cards = axis_cards(header, axes)
    types = [axis_type(cards.get(f"CTYPE{i}", "")) for i in (1, 2)]
    if not any(types):
        return None
    cards |= {"CTYPE1": types[0], "CTYPE2": types[1]}
    if LONGITUDE.match(types[0]) and LATITUDE.match(types[1]):
        _complete(cards, header, warn)
    elif any(LONGITUDE.match(kind) or LATITUDE.match(kind) for kind in types):
        raise InputError(
            f"{header.name}: its image axes {types} are not a longitude and a latitude"
        )
    try:
        return _valid(cards)
    except (ValueError, KeyError, MemoryError) as error:  # the last is wcslib's for a bad header
        cause = str(error).strip().splitlines()[-1].rstrip(".")
        raise InputError(
            f"{header.name}: its WCS is not valid ({cause}); mend the header"
        ) from None


def _complete(cards: dict[str, Any], header: Header, warn: Warn | None) -> None:
    """Add the frame to the cards of a celestial WCS, and spell its units as the standard does."""
    has_matrix = any(key.startswith(("PC", "CD1_", "CD2_")) for key in cards)
    for stem, default in (("CRVAL", 0), ("CRPIX", 0), ("CDELT", 1))[: 2 if has_matrix else 3]:
        if missing := [f"{stem}{i}" for i in (1, 2) if f"{stem}{i}" not in cards]:
            if warn is None:
                raise InputError(f"{header.name}: its WCS lacks {missing[0]}; mend the header")
            warn(header.name, f"its WCS lacks {' and '.join(missing)}, taken as {default}")
    for key in ("CUNIT1", "CUNIT2"):
        if (unit := cards.get(key, "").lower() or "deg") not in DEGREES:
            raise InputError(f"{header.name}: the unit {cards[key]!r} of its WCS is not an angle")
        cards[key] = next(name for name in DEGREES if DEGREES[name] == DEGREES[unit])
    cards |= {} if cards["CTYPE1"].startswith("GLON") else frame_cards(header)
    cards |= {key: header.number(key) for key in ("LONPOLE", "LATPOLE") if key in header}


def _valid(cards: dict[str, Any]) -> Sky:
    sky = Sky.of(cards)
    with np.errstate(all="ignore"):
        if not 0 < sky.pixel_size < math.inf:
            raise ValueError("the pixels have no size")
    if sky.is_celestial and abs(sky.wcs.wcs.crval[1]) > 90:
        raise ValueError("the latitude is beyond the pole")
    return sky


def axis_type(text: str) -> str:
    """A celestial CTYPE in its standard form of eight characters, which old files miss."""
    parts = re.fullmatch(r"([A-Z]{2,4})-+([A-Z]{3})(-SIP)?", text.upper())
    if parts and (LONGITUDE.match(parts[1]) or LATITUDE.match(parts[1])):
        return f"{parts[1]:-<5}{parts[2]}"
    return text
