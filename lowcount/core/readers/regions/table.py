"""Regions in a FITS table, as CIAO and the XMM-Newton SAS write them (ASC-FITS-REGION)."""

from dataclasses import replace
from typing import Any

import numpy as np

from lowcount.core.base.errors import InputError
from lowcount.core.readers.fits.hdus import Hdu
from lowcount.core.readers.grid.frames import EQUATORIAL
from lowcount.core.readers.regions.shapes import PHYSICAL, Regions, Shape, shape_of

# How many values of R and of ROTANG a shape takes.
_TAKES = {
    **{"point": (0, 0), "circle": (1, 0), "annulus": (2, 0), "ellipse": (2, 1), "box": (2, 0)},
    **{"rotbox": (2, 1), "pie": (2, 2), "sector": (0, 2), "elliptannulus": (4, 2)},
    "rotrectangle": (0, 1),
}


def is_region_table(hdu: Hdu) -> bool:
    return hdu.header.text("HDUCLAS1").upper() == "REGION" or {"SHAPE", "R"} <= hdu.column_names()


def table_regions(hdu: Hdu) -> Regions:
    """The rows of one COMPONENT are intersected."""
    table = hdu.small_table()
    columns = {str(name).upper(): table.data[name] for name in table.columns.names}
    # A source list has RA and DEC as well, but its sizes are in the pixels of X and Y.
    pair = next((p for p in (("X", "Y"), ("RA", "DEC")) if set(p) <= columns.keys()), None)
    if pair is None:
        raise InputError(f"{hdu.content.name}: its regions have neither X/Y nor RA/DEC")
    components: dict[Any, list[Shape]] = {}
    for row in range(len(table.data)):
        cells = {name: np.atleast_1d(column[row]).tolist() for name, column in columns.items()}
        try:
            component = components.setdefault(cells.get("COMPONENT", [row])[0], [])
            component.append(_shape(cells, pair))
        except (ValueError, TypeError, IndexError) as error:
            raise InputError(f"{hdu.content.name}: row {row + 1} is no region: {error}") from None
    regions = Regions([], [])
    for group in components.values():
        if all(shape.negated for shape in group):
            regions.excluded.extend([replace(shape, negated=False)] for shape in group)
        else:
            regions.included.append(group)
    return regions


def _shape(cells: dict[str, list[Any]], pair: tuple[str, str]) -> Shape:
    label = str(cells.get("SHAPE", ["point"])[0]).strip().lower()
    name, angles = label.lstrip("! "), cells.get("ROTANG", [0.0])
    name = "rotbox" if name == "box" and np.isfinite(angles[0]) else name
    points = list(zip(cells[pair[0]], cells[pair[1]], strict=True))
    if name == "polygon":  # the cell is filled up with the first corner, or with NaN
        points = [point for point in points if np.isfinite(point).all()]
        points = points[: [*points, points[0]].index(points[0], 1)]
    else:
        points = points[: {"field": 0, "rectangle": 2, "rotrectangle": 2}.get(name, 1)]
    radii, turns = _TAKES.get(name, (0, 0))
    numbers = [*np.ravel(points), *cells.get("R", [])[:radii], *angles[:turns]]
    words = [repr(float(number)) for number in numbers]
    shape = shape_of(name, words, PHYSICAL if pair[0] == "X" else EQUATORIAL)
    return replace(shape, negated=label.startswith("!"))
