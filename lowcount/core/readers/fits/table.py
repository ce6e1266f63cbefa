"""The numeric columns of a FITS binary table, read a range of rows at a time."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lowcount.core.base.errors import InputError
from lowcount.core.readers.files import PIECE
from lowcount.core.readers.fits.hdus import Hdu
from lowcount.core.readers.grid.raster import Scaling

Values = NDArray[np.float64]
_NUMBERS = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_BITS = dict(L=8, X=1, B=8, I=16, J=32, K=64, A=8, E=32, D=64, C=64, M=128, P=64, Q=128)  # noqa: C408
_MOST_ROWS = 1 << 17  # in a piece, so that its columns as float64 stay small too


@dataclass(frozen=True)
class Column:
    number: int
    """The n of its keywords."""
    name: str
    unit: str
    offset: int
    dtype: np.dtype[np.generic]


class Table:
    def __init__(self, hdu: Hdu) -> None:
        self.hdu, self.header, self.name = hdu, hdu.header, hdu.content.name
        self.rows, self.width = self.header.count("NAXIS2"), self.header.count("NAXIS1")
        self.columns: list[Column] = []
        offset = 0
        for n in range(1, self.header.count("TFIELDS") + 1):
            form = re.match(r"(\d*)([LXBIJKAEDCMPQ])", self.header.text(f"TFORM{n}").upper())
            if not form:
                raise self.header.damaged(f"TFORM{n}")
            repeat = int(form[1] or 1)
            if repeat == 1 and form[2] in _NUMBERS:
                name, unit = self.header.text(f"TTYPE{n}"), self.header.text(f"TUNIT{n}")
                self.columns.append(Column(n, name, unit, offset, np.dtype(_NUMBERS[form[2]])))
            offset += -(-repeat * _BITS[form[2]] // 8)
        if offset != self.width or self.rows * self.width > hdu.size:
            raise InputError(
                f"{self.name}: has a damaged FITS header: the columns of HDU {hdu.index} "
                f"take {offset} bytes, and its rows have {self.width}"
            )

    def find(self, *names: str) -> Column | None:
        """The first of `names` that is there. Case decides only between columns of one name."""
        for name in names:
            alike = [column for column in self.columns if column.name.upper() == name.upper()]
            if alike:
                return next((column for column in alike if column.name == name), alike[0])
        return None

    def pieces(self, columns: Sequence[Column]) -> Iterator[list[Values]]:
        """The scaled values of `columns`, with NaN for nulls."""
        step = max(1, min(_MOST_ROWS, PIECE // self.width))
        scalings = [self._scaling(column) for column in columns]
        for start in range(0, self.rows, step):
            rows = min(step, self.rows - start)
            data = self.hdu.content.read(self.hdu.offset + start * self.width, rows * self.width)
            if len(data) < rows * self.width:
                raise InputError(f"{self.name}: was cut short while it was being read")
            with np.errstate(invalid="ignore"):  # signalling NaNs
                piece = [
                    scaling(np.ndarray(rows, c.dtype, data, c.offset, (self.width,))).astype(float)
                    for c, scaling in zip(columns, scalings, strict=True)
                ]
            yield piece

    def _scaling(self, column: Column) -> Scaling:
        n, number = column.number, self.header.number
        has_null = f"TNULL{n}" in self.header and column.dtype.kind != "f"
        null = number(f"TNULL{n}") if has_null else None
        return Scaling(number(f"TSCAL{n}", 1), number(f"TZERO{n}", 0), null)
