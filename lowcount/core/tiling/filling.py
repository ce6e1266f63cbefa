"""The flux in holes and gaps, as the solution of Laplace's equation between their rims.

Such a surface has no peak or pit of its own, and keeps any even slope across the hole.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from lowcount.core.methods.observation import Floats

WIDEST_GAP = 64  # pixels, for a gap that is open to the outside of the field
WIDEST_HOLE = 256  # pixels, for one that is enclosed
MARGIN = WIDEST_HOLE + WIDEST_GAP  # that a tile must see around it, to fill as its neighbours do


def filled(flux: Floats) -> Floats:
    """A `(channel, y, x)` flux, whose NaN is left only outside the field of view."""
    flux, last = flux.copy(), None
    for plane in flux:
        observed = ~np.isnan(plane)
        if observed.all() or not observed.any():
            continue
        if last is None or (observed != last).any():
            last, holes = observed, _holes(observed)
            links = _links(holes, observed | holes)
            laplacian = sparse.diags_array(links.sum(axis=1)) - links[:, np.flatnonzero(holes)]
            solve = splu(laplacian.tocsc(), "MMD_AT_PLUS_A").solve if holes.any() else np.asarray
        plane[holes] = solve(links @ np.nan_to_num(plane).ravel())
    return flux


def _holes(observed: NDArray[np.bool_]) -> NDArray[np.bool_]:
    reach = WIDEST_GAP // 2
    near = ndimage.distance_transform_edt(~np.pad(observed, reach + 1, "edge")) <= reach
    field = np.ones_like(observed)
    if not near.all():  # a closing with a disc, which adds nothing around a convex field
        inner = slice(reach + 1, -reach - 1)
        field = ndimage.distance_transform_edt(near)[inner, inner] > reach
    labels = ndimage.label(ndimage.binary_fill_holes(field) & ~field)[0]
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if max(labels[box].shape) <= WIDEST_HOLE:
            field[box] |= labels[box] == label
    return ndimage.binary_propagation(observed, mask=field) & ~observed


def _links(holes: NDArray[np.bool_], field: NDArray[np.bool_]) -> sparse.csr_array:
    """A row for each pixel of a hole, with a 1 for each of its four neighbours in the field."""
    index = np.pad(
        np.where(field, np.arange(field.size).reshape(field.shape), -1),
        1,
        "constant",
        constant_values=-1,
    )
    y, x = np.nonzero(holes)
    neighbours = np.stack(
        [index[y, x + 1], index[y + 2, x + 1], index[y + 1, x], index[y + 1, x + 2]]
    )
    sides, rows = np.nonzero(neighbours >= 0)
    return sparse.csr_array(
        (np.ones(len(rows)), (rows, neighbours[sides, rows])), (len(y), field.size)
    )
