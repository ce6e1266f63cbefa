"""The energy bins of an event list, where no option gives them."""

import math
from collections.abc import Callable, Mapping
from itertools import pairwise, starmap

import numpy as np

from lowcount.core.base.errors import InputError
from lowcount.core.readers.events.columns import Energies
from lowcount.core.readers.grid.axis import SAME_EDGE, Values
from lowcount.core.readers.grid.raster import Raster

MOST_BINS = 8
EVENTS_PER_BIN_SQUARED = 900  # n bins need 900 n² events: 3,600 for two, 57,600 for eight
MOST_VOXELS = 1 << 22  # fewer bins on a large grid, so that a run with no option stays quick
_MOST_FINER_VOXELS = 1 << 28  # a GiB in the temporary folder
TAILS = 0.01  # the share of the events at each end that the outer bins stretch to take in


def edges_of_maps(maps: Mapping[str, Raster]) -> tuple[Values, str] | None:
    """The bins that a map is made for, and its role."""
    for role in ("background", "mask", "like", "exposure"):
        if role not in maps:
            continue
        raster, axis = maps[role], maps[role].axis
        if axis and axis.is_energy and (raster.shape[0] > 1 or role == "background"):
            if axis.low is not None and axis.high is not None:
                return np.append(np.sort(axis.low), axis.high.max()), role
            if raster.shape[0] > 1:
                return np.sort(axis.centres), role
        elif raster.shape[0] > 1 and role != "like":
            raise InputError(
                f"{raster.name}: the {role} has {raster.shape[0]} planes of unknown energy; "
                "say with energy_edges how the events are to be binned for them"
            )
    return None


def finer_edges(edges: Values, maps: Mapping[str, Raster], pixels: int) -> Values | None:
    """`edges` with those of the exposure's planes between them, if it has any there.

    A wide bin's exposure depends on the spectrum within it, which only the finer bins show.
    """
    axis = maps["exposure"].axis if "exposure" in maps else None
    if not (axis and axis.is_energy):
        return None
    own = np.unique(axis.centres if axis.low is None else axis.low)
    distinct = ~np.isclose(own[:, None], edges, 10 * SAME_EDGE, 0).any(axis=1)
    top = axis.centres.max() if axis.high is None else axis.high.max()
    within = own[0] * (1 - SAME_EDGE) <= edges[0] and edges[-1] <= top * (1 + SAME_EDGE)
    finer = np.union1d(edges, own[distinct & (own > edges[0]) & (own < edges[-1])])
    if not within or len(finer) == len(edges) or len(finer) * pixels > _MOST_FINER_VOXELS:
        return None
    for role, raster in maps.items():
        serves_all = role in ("exposure", "like") or (raster.shape[0] == 1 and role != "background")
        if not (
            serves_all or (raster.axis and all(starmap(raster.axis.spanning, pairwise(finer))))
        ):
            return None
    return finer


def default_edges(
    energies: Energies, sample: Values, span: tuple[float, float], events: int, most: int
) -> Values:
    """At most `most` roughly logarithmic bins with round edges, which hold all of `span`."""
    bins = max(1, min(MOST_BINS, most, math.isqrt(events // EVENTS_PER_BIN_SQUARED)))
    first, last = _rounded(span[0], math.floor), _rounded(span[1] * (1 + 1e-9), math.ceil)
    inner = []
    if len(positive := sample[sample > 0]):
        low, high = np.quantile(positive, [TAILS, 1 - TAILS])
        inner = [_rounded(edge, round) for edge in np.geomspace(low, high, bins + 1)[1:-1]]
    edges = np.array([first, *(edge for edge in inner if span[0] < edge <= span[1]), last])
    if energies.is_pi:  # a bin holds whole channels
        slope, offset = energies.gain.slope, energies.gain.offset
        ends = np.floor((np.array(span) - offset) / slope + 1e-6) + np.array([0, 1])
        channels = np.round((edges[1:-1] - offset) / slope).clip(*ends)
        edges = np.maximum(np.append(ends, channels) * slope + offset, 0)
    return np.unique(edges)


def _rounded(value: float, rounding: Callable[[float], int]) -> float:
    """To two significant digits."""
    if value < 1e-300:
        return 0.0
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return rounding(value / step) * step
