"""Exposure, background and masks, matched to the pixels and channels of the counts."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lowcount.core.base.errors import InputError
from lowcount.core.readers.files import Reading
from lowcount.core.readers.grid.axis import SAME_EDGE, Axis
from lowcount.core.readers.grid.raster import Raster
from lowcount.core.readers.grid.sky import grid_text
from lowcount.core.readers.values import survey

Blend = list[tuple[int, float]]
"""The planes of a map that make up one channel, with their weights."""
_COUNT_UNIT = re.compile(r"((photon|ph|count|ct|cnt)s?( ?/ ?(pix(el)?|bin)| pix(el)?-1)?)?")
_UNIT_SPELLINGS = {
    "counts": "count",
    "sec": "s",
    "second": "s",
    "seconds": "s",
    "photons": "photon",
}


@dataclass(frozen=True)
class Map:
    role: str
    raster: Raster
    blends: dict[int, Blend] | None
    """For each channel of the counts that is used, or None if one plane serves them all."""
    has_blanks: bool

    def read(self, channel: int, rows: slice) -> NDArray[Any]:
        """Values, which are not finite where the map is blank, or for a mask True and False."""
        blend = [(0, 1.0)] if self.blends is None else self.blends[channel]
        planes = ((self.raster.read(plane, rows), weight) for plane, weight in blend)
        total: Any = self.role == "mask"
        with np.errstate(invalid="ignore"):
            for values, weight in planes:
                if self.role == "mask":
                    total = total & (values > 0) & np.isfinite(values)
                else:
                    total = total + values.astype(np.float64) * weight
        return total


def require_same_grid(other: Raster, counts: Raster, role: str) -> None:
    shape = counts.shape[1:]
    if other.sky and counts.sky:
        same = other.shape[1:] == shape and counts.sky.matches(other.sky, shape)
    else:  # without two WCSs, nothing says whether an exchange of axes applies to both
        same = other.shape[1:] == shape and other.transposed == counts.transposed
    if not same:
        raise InputError(
            f"{other.name}: the {role} is on another grid; reproject it to that of the counts.\n"
            f"It has {grid_text(other.shape[1:], other.sky)}; "
            f"the counts have {grid_text(shape, counts.sky)}"
        )


def match(role: str, raster: Raster, counts: Raster, used: list[int], reading: Reading) -> Map:
    """The map for the channels `used` of `counts`."""
    require_same_grid(raster, counts, role)
    if role == "background" and not _COUNT_UNIT.fullmatch((raster.unit or "").lower()):
        raise InputError(
            f"{raster.name}: the background is in {raster.unit}; "
            "convert it to expected counts in each pixel of each channel"
        )
    blends = None
    if role == "background" and raster.shape[0] == 1 and _has_bands(raster) and _has_bands(counts):
        assert raster.axis
        assert counts.axis
        if not _by_value(role, raster.axis, counts.axis, used, reading):
            raise InputError(
                f"{raster.name}: the background is for another band; give it in the counts' bins."
                f"\nIt has one plane of {raster.axis}; the counts have {counts.axis}"
            )
    elif raster.shape[0] > 1:
        blends = _blends(role, raster, counts, used, reading)
    elif counts.shape[0] > 1:
        reading.decide(f"The one plane of the {role} serves each channel.")
    return Map(role, raster, blends, survey(raster, role).has_blanks)


def _has_bands(raster: Raster) -> bool:
    return bool(raster.axis and raster.axis.is_energy and raster.axis.low is not None)


def _blends(
    role: str, raster: Raster, counts: Raster, used: list[int], reading: Reading
) -> dict[int, Blend]:
    planes, channels, own, wanted = raster.shape[0], counts.shape[0], raster.axis, counts.axis
    if own and wanted and own.name == wanted.name and own.unit == wanted.unit:
        if blends := _by_value(role, own, wanted, used, reading):
            return blends
    elif not (own and wanted and own.is_energy != wanted.is_energy):
        if planes == channels:
            return {channel: [(channel, 1.0)] for channel in used}
        if planes == channels + 1:
            reading.decide(f"The planes of the {role} are taken to lie at the edges of the bins.")
            return {channel: [(channel, 0.5), (channel + 1, 0.5)] for channel in used}
    has = f"{planes} planes of {own}" if own else f"{planes} planes"
    have = f"{channels} of {wanted}" if wanted else channels
    raise InputError(
        f"{raster.name}: the {role} does not fit the channels of the counts; give one plane, "
        f"one for each channel or one at each edge.\nIt has {has}; the counts have {have}"
    )


def _by_value(
    role: str, own: Axis, wanted: Axis, used: list[int], reading: Reading
) -> dict[int, Blend] | None:
    if len(own.centres) == len(wanted.centres):
        pairs = [(own.low, wanted.low), (own.high, wanted.high)]
        if own.low is None or wanted.low is None:
            pairs = [(own.centres, wanted.centres)]
        if all(np.allclose(np.array(a), np.array(b), SAME_EDGE, 0) for a, b in pairs):
            return {channel: [(channel, 1.0)] for channel in used}
    if wanted.low is not None and wanted.high is not None:
        bins = {channel: (wanted.low[channel], wanted.high[channel]) for channel in used}
        spans = {channel: own.spanning(*ends) or [] for channel, ends in bins.items()}
        if all(spans.values()):
            # Background counts add up over a wider bin, and an exposure is their mean.
            return {
                channel: [(plane, 1 / len(span) if role == "exposure" else 1.0) for plane in span]
                for channel, span in spans.items()
            }
    at_edges = own.low is None and len(own.centres) == len(wanted.centres) + 1
    if role != "exposure" and not at_edges:
        return None
    # Linear in the logarithm of energy, and constant out to the bounds of the outer planes.
    order = np.argsort(own.centres)
    nodes, targets = own.centres[order], wanted.centres[used]
    first = nodes[0] if own.low is None else own.low.min()
    last = nodes[-1] if own.high is None else own.high.max()
    if targets.min() < first - SAME_EDGE * abs(first) or targets.max() > last + SAME_EDGE * abs(
        last
    ):
        return None
    if own.is_energy and min(nodes[0], targets.min()) > 0:
        nodes, targets = np.log(nodes), np.log(targets)
    reading.decide(f"The {role} is interpolated to the centre of each channel.")
    blends = {}
    places = np.interp(targets, nodes, np.arange(len(nodes))).round(6)
    for channel, place in zip(used, places.tolist(), strict=True):
        shares = ((int(place), 1 - place % 1), (int(place) + 1, place % 1))
        blends[channel] = [(int(order[node]), share) for node, share in shares if share]
    return blends


def exposure_unit(raster: Raster, reading: Reading) -> str | None:
    """The map's unit as the FITS standard spells it, or what its mission always uses."""
    telescope = str(raster.keywords.get("TELESCOP", "")).upper()
    if not raster.unit:
        usual = {"GLAST": "cm2 s", "XMM": "s", "EROSITA": "s", "ROSAT": "s"}.get(telescope)
        if usual:
            reading.decide(f"The exposure has no unit card; those of {telescope} are in {usual}.")
        return usual
    from astropy import units

    text = re.sub(
        r"[A-Za-z]+", lambda word: _UNIT_SPELLINGS.get(word[0].lower(), word[0]), raster.unit
    )
    try:
        return str(units.Unit(text).to_string("fits")) or None
    except (ValueError, TypeError, units.UnitsWarning):
        reading.warn(raster.name, f"the unit {raster.unit!r} of the exposure is not understood")
        return None
