"""An observation as an xarray dataset in memory."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray

from lowcount.core.base.places import Location, Place
from lowcount.core.base.storage import Storage
from lowcount.core.readers.opening import open_source
from lowcount.core.readers.options import ReadOptions
from lowcount.core.readers.source import Layer
from lowcount.core.store.layout import DIMENSIONS, dataset_attributes, variable_attributes


def read(
    path: Location, *, storage: Mapping[str, Any] | None = None, **options: Any
) -> xarray.Dataset:
    """Read an image, a cube or an event list as counts on a grid.

    Parameters
    ----------
    path
        A path or URL of a FITS, `.npy`, `.npz`, `.mat` or Zarr input.
    **options
        `hdu`, `spectral_axis`, `like`, `energy_edges`, `exposure`, `background`, `mask` and the
        other reading options of `lowcount ingest --help`. Energies and angles may be Quantities.

    Returns
    -------
    `counts` on `(channel, y, x)` and, where there are any, `exposure`, `background`, `mask`, the
    energy coordinates and the attribute `wcs`. The attributes `decisions` and `left_out` (JSON)
    say what was read and what was not.
    """
    place = Place.of(path, Storage.parse(storage or {}, "storage"))
    with open_source(place, ReadOptions.parse(options, place.name)) as source:
        description = source.description
        variables = {}
        for name, layer in source.layers.items():
            values = _gather(layer, description.shape)
            attributes = variable_attributes(name, description)
            variables[name] = (DIMENSIONS[-values.ndim :], values, attributes)
    coordinates = {
        name: ("channel", coordinate["values"], dict(coordinate["attrs"]))
        for name, coordinate in description.coordinates.items()
    }
    notes = {
        "decisions": "\n".join(description.decisions),
        "left_out": json.dumps(dict(description.left_out)),
    }
    return xarray.Dataset(variables, coordinates, dataset_attributes(description) | notes)


def _gather(layer: Layer, shape: tuple[int, int, int]) -> np.ndarray:
    values = np.concatenate(list(layer.strips()))
    if values.dtype.kind in "iu" and values.dtype.itemsize < 4:
        values = values.astype(np.int32)  # sums and differences of small types wrap round
    return values.reshape(shape if layer.channels == shape[0] else shape[1:])
