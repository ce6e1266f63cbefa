"""Checking that the numbers of a counts array or a map can be what they are said to be."""

import re
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from lowcount.core.base.errors import InputError
from lowcount.core.readers.grid.raster import Raster

_FLOAT32_MAX = float(np.finfo(np.float32).max)
_ROUNDING = 1e-6  # relative: what scaling or a float32 round trip does to a whole number
_EXPOSURE_UNIT = re.compile(r"(c?m(\*\*|\^)?2[ .*]*)?(s|sec|seconds?)([ .*]*c?m(\*\*|\^)?2)?")


@dataclass(frozen=True)
class Survey:
    """What one pass over a raster found."""

    total: float
    has_blanks: bool


def survey_counts(raster: Raster, whole: bool) -> Survey:
    """Refuse anything but photon counts or, if not `whole`, numbers that float32 holds."""
    if whole and _EXPOSURE_UNIT.fullmatch((raster.unit or "").lower()):
        raise InputError(
            f"{raster.name}: is in {raster.unit}, so it is not photon counts; "
            "give it as the exposure of the counts"
        )
    total, blanks = 0.0, False
    for channel, rows, values in raster.strips():
        place = (raster, channel, rows, values)
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            _refuse_any(np.isinf(values), *place, "infinite values", "set them to NaN to mask them")
            values, blanks = np.nan_to_num(values), True
        if whole:
            _check_whole(raster, channel, rows, values)
        elif values.dtype == np.float64:
            _refuse_any(
                np.abs(values) > _FLOAT32_MAX, *place, "values beyond float32", "rescale it"
            )
        total += float(values.sum(dtype=np.float64))
    return Survey(total, blanks)


def _check_whole(raster: Raster, channel: int, rows: slice, values: NDArray[Any]) -> None:
    place = (raster, channel, rows, values)
    way = "so it is not photon counts; give the raw counts, with any exposure or model as a map"
    if values.dtype.kind in "if" and values.min() < 0:
        _refuse(values < 0, *place, "negative values", way)
    exact = 2.0**53
    if values.dtype.kind == "f":
        nearest = np.rint(values)
        if not np.array_equal(nearest, values):
            slack = np.minimum(_ROUNDING * nearest, 1e-3)
            _refuse_any(np.abs(values - nearest) > slack, *place, "fractional values", way)
        # Beyond this every float is whole, so the test above would pass an exposure map.
        exact = 2.0 ** (np.finfo(values.dtype).nmant + 1)
    if values.itemsize > 1 and float(values.max()) > exact:
        _refuse(values > exact, *place, "values too large to be exact", way)


def survey_map(raster: Raster, role: str) -> Survey:
    total, blanks = 0.0, False
    for channel, rows, values in raster.strips():
        place = (raster, channel, rows, values)
        if values.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
            values, blanks = np.where(finite, values, 0), True
        _refuse_any(values < 0, *place, "negative values", f"so it is no {role} map")
        if values.dtype == np.float64:
            _refuse_any(values > _FLOAT32_MAX, *place, "values beyond float32", "rescale it")
        total += float(values.sum(dtype=np.float64))
    return Survey(total, blanks)


def _refuse_any(bad: NDArray[np.bool_], *details: Any) -> None:
    if bad.any():
        _refuse(bad, *details)


def _refuse(
    bad: NDArray[np.bool_],
    raster: Raster,
    channel: int,
    rows: slice,
    values: NDArray[Any],
    what: str,
    way: str,
) -> NoReturn:
    y, x = np.unravel_index(np.argmax(bad), bad.shape)
    where = f"channel {channel}, " * (raster.shape[0] > 1) + f"y={rows.start + y}, x={x}"
    joint = "," if way.startswith("so ") else ";"
    raise InputError(f"{raster.name}: has {what} ({values[y, x]:.7g} at {where}){joint} {way}")
