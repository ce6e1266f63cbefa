"""A FITS header whose cards are parsed when asked for, so that only damage that matters shows."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

from astropy.io import fits

from lowcount.core.base.errors import InputError

CARD = 80
IDENTIFYING = (
    *("TELESCOP", "INSTRUME", "DETNAM", "FILTER", "GRATING", "DATAMODE", "OBJECT", "OBSERVER"),
    *("OBS_ID", "DATE-OBS", "DATE-END", "EXPOSURE", "LIVETIME", "ONTIME"),
    *("RA_OBJ", "DEC_OBJ", "RA_PNT", "DEC_PNT"),
)
_UNPRINTABLE = re.compile(r"[^ -~]")


class Header:
    def __init__(self, name: str, text: str, values: Mapping[str, Any] | None = None) -> None:
        """From the `text` of its cards, or from `values` that are already parsed."""
        self.name = name
        self._values = dict(values or {})
        self._cards: dict[str, str] = dict.fromkeys(self._values, "")
        text, last = _UNPRINTABLE.sub("?", text), None
        for start in range(0, len(text), CARD):
            card = text[start : start + CARD]
            key = card[:8].strip().upper()
            if key == "CONTINUE" and last:
                self._cards[last] += card
            elif key not in self._cards:
                self._cards[key], last = card, key
            else:
                last = None

    @classmethod
    def from_text(cls, name: str, text: str) -> "Header":
        """From cards that are run together, as in a file, or on lines of their own."""
        lines = text.splitlines()
        return cls(name, text if len(lines) == 1 else "".join(line.ljust(CARD) for line in lines))

    def __contains__(self, key: str) -> bool:
        return key in self._cards

    def keys(self) -> Iterable[str]:
        return self._cards.keys()

    def get(self, key: str, default: Any = None) -> Any:
        if key not in self._cards:
            return default
        if key not in self._values:
            card = self._cards[key]
            try:
                if card[8:9] != "=":
                    raise ValueError
                if card[9:10] != " ":  # some writers leave out the space
                    card = f"{card[:9]} {card[9 : CARD - 1]}{card[CARD:]}"
                self._values[key] = fits.Card.fromstring(card).rawvalue
            except (fits.VerifyError, ValueError):
                raise self.damaged(key) from None
        value = self._values[key]
        return default if isinstance(value, fits.card.Undefined) else value

    def damaged(self, key: str) -> InputError:
        card = " ".join(self._cards.get(key, "")[:CARD].split())[:50]
        fault = f"the card {card!r} is not valid" if card else f"{key} is missing"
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
