"""The CF conventions' packing and missing values, which xarray decodes."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lowcount.core.readers.grid.raster import Scaling

_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


def decoder(attributes: Mapping[str, Any], dtype: np.dtype[Any]) -> Callable[..., NDArray[Any]]:
    """From stored numbers to what they stand for, with NaN where they are missing."""
    packing = {key: attributes[key] for key in _PACKING if attributes.get(key) is not None}
    packing = {key: v for key, v in packing.items() if key == "_Unsigned" or not np.isnan(v).all()}
    if not packing:
        return Scaling()
    import xarray

    # Left to itself, xarray unpacks short integers to float32, which loses whole numbers.
    scale, zero = float(packing.get("scale_factor", 1)), float(packing.get("add_offset", 0))
    packing |= {"scale_factor": scale, "add_offset": zero}

    def decode(stored: NDArray[Any]) -> NDArray[Any]:
        packed = xarray.Dataset({"values": ("index", Scaling()(stored).ravel(), packing)})
        values = xarray.decode_cf(packed)["values"].to_numpy().astype(np.float64)
        return Scaling(scale, zero).without_rounding(values).reshape(stored.shape)

    decode(np.zeros(1, dtype))  # so that attributes that make no sense fail now
    return decode
