"""A FITS header whose cards are parsed when asked for, so that only damage that matters shows."""

import math
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from astropy.io import fits

from lowcount.core.base.errors import InputError

CARD = 80
IDENTIFYING = (
    *("TELESCOP", "INSTRUME", "DETNAM", "FILTER", "GRATING", "DATAMODE", "OBJECT", "OBSERVER"),
    *("OBS_ID", "DATE-OBS", "DATE-END", "EXPOSURE", "LIVETIME", "ONTIME"),
    *("RA_OBJ", "DEC_OBJ", "RA_PNT", "DEC_PNT"),
    # Where a solar image was taken from (Thompson 2006, A&A 449, 791), and what it shows.
    *("DSUN_OBS", "HGLN_OBS", "HGLT_OBS", "CRLN_OBS", "CRLT_OBS", "RSUN_REF", "RSUN_OBS"),
    *(f"{frame}{axis}_OBS" for frame in ("HAE", "HEE", "HEQ", "HCI", "GEI") for axis in "XYZ"),
    *("SOLAR_B0", "SOLAR_L0", "SOLAR_R", "RSUN_ARC", "CAR_ROT", "OBS_VR", "OBSRVTRY", "DETECTOR"),
    *("DATE-BEG", "DATE-AVG", "DATE_OBS", "T_OBS", "TIMESYS", "WAVELNTH", "WAVEUNIT", "EXPTIME"),
)
_NO_SPACE = re.compile(r"^([^=]{8}=)(\S)")  # some writers leave it out
_UNPRINTABLE = re.compile(r"[^ -~]")


class Header:
    """An `astropy.io.fits.Header`, read with checks whose refusals name the file."""

    def __init__(self, name: str, cards: str | Mapping[str, Any]) -> None:
        """From values, or from the text of a file."""
        self.name = name
        with warnings.catch_warnings(action="ignore"):
            if isinstance(cards, str):
                text = _UNPRINTABLE.sub("?", cards)
                lines = (text[at : at + CARD] for at in range(0, len(text), CARD))
                text = "".join(_NO_SPACE.sub(r"\1 \2", line)[:CARD] for line in lines)
                self.cards = fits.Header.fromstring(text)
            else:
                self.cards = fits.Header(cards)

    @classmethod
    def from_text(cls, name: str, text: str) -> "Header":
        """From cards that are run together, as in a file, or on lines of their own."""
        lines = text.splitlines()
        return cls(name, text if len(lines) == 1 else "".join(line.ljust(CARD) for line in lines))

    def __contains__(self, key: str) -> bool:
        return key in self.cards

    def keys(self) -> Iterable[str]:
        return self.cards.keys()

    def get(self, key: str, default: Any = None) -> Any:
        try:
            value = self.cards.cards[key].rawvalue if key in self else default
        except (fits.VerifyError, ValueError):
            raise self.damaged(key) from None
        return default if isinstance(value, fits.card.Undefined) else value

    def damaged(self, key: str) -> InputError:
        fault = f"the card {key} is not valid" if key in self else f"{key} is missing"
        return InputError(f"{self.name}: has a damaged FITS header: {fault}")

    def text(self, key: str) -> str:
        return str(self.get(key, "")).strip()

    def number(self, key: str, default: float | None = None) -> float:
        """The value of a card, or `default` if there is no such card."""
        value = self.get(key) if key in self else default
        try:
            if isinstance(value, bool) or not math.isfinite(number := float(value)):  # type: ignore[arg-type]
                raise ValueError
        except (TypeError, ValueError):
            raise self.damaged(key) from None
        return number

    def count(self, key: str, default: int | None = None) -> int:
        value = self.get(key) if key in self else default
        if type(value) is not int or value < 0:
            raise self.damaged(key)
        return value

    def identity(self) -> dict[str, str | int | float]:
        """The cards that say which observation this is. Damaged ones are passed over."""
        found = {}
        for key in IDENTIFYING:
            try:
                value = self.get(key, "")
            except InputError:
                continue
            if (type(value) is str and value) or (
                type(value) in (int, float) and math.isfinite(value)
            ):
                found[key] = value
        return found
