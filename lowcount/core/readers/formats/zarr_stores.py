"""Zarr inputs: a bare array, a group as xarray writes it, or one of lowcount's own datasets."""

import base64
import hashlib
import json
import math
import struct
from functools import partial
from typing import Any

import numpy as np
import zarr

from lowcount.core.base.dimensions import CHANNEL_NAMES, X_NAMES, Y_NAMES
from lowcount.core.base.errors import InputError
from lowcount.core.base.places import Place
from lowcount.core.base.store_keys import CLAIM, FORMAT, ROOT
from lowcount.core.readers.files import Reading, decoding
from lowcount.core.readers.fits.header import Header
from lowcount.core.readers.fits.wcs import image_sky, image_systems
from lowcount.core.readers.formats.cf import decoder
from lowcount.core.readers.formats.wcs_digest import digested_cards
from lowcount.core.readers.formats.zarr_chunks import checked, open_root
from lowcount.core.readers.grid.axis import ENERGY, Axis, Values
from lowcount.core.readers.grid.raster import Member, Raster, cube_axes
from lowcount.core.readers.grid.systems import Systems
from lowcount.core.readers.instruments import kev_per
from lowcount.core.readers.raw import Decoded, as_cube

_DOCUMENTS = (ROOT, ".zmetadata", ".zgroup", ".zarray", ".zattrs")


class ZarrInput:
    def __init__(self, place: Place, reading: Reading) -> None:
        self.name, self.reading = place.name, reading
        self._digest, self._size = hashlib.sha256(), 0
        self._is_our_store = self._require_store(place)
        with decoding(self.name, "Zarr"):
            root = open_root(place)
            self._attributes: dict[str, Any] = dict(root.attrs)
            bare = isinstance(root, zarr.Array)
            self._arrays: dict[str, Any] = {"0": root} if bare else dict(sorted(root.arrays()))
        self._format = None if bare else self._attributes.get("lowcount_format")
        if self._format is not None and self._format not in range(FORMAT + 1):
            raise InputError(
                f"{self.name}: is in format {self._format}; upgrade lowcount to read it"
            )

    def _require_store(self, place: Place) -> bool:
        """Refuse what is no store, and say whether lowcount itself wrote this one."""
        found = ((place / document).info() for document in _DOCUMENTS)
        sizes = [info.get("size") or 0 for info in found if info]
        self.reading.limit(self.name, "max_header_bytes", sum(sizes), "bytes of metadata")
        claimed = (place / CLAIM).info() is not None
        if not sizes and claimed:
            raise InputError(f"{self.name}: is unfinished; run the command that began it again")
        if not sizes:
            raise InputError(
                f"{self.name}: is a folder but not a Zarr store; name a file, or run a survey"
            )
        return claimed

    def members(self) -> list[Member]:
        return [
            Member(label, array.shape, partial(self._load, array))
            for label, array in self._arrays.items()
            if array.ndim >= 2
        ]

    def digest(self) -> tuple[str, int]:
        """Of what has been loaded, whatever its chunks and compression, and its size."""
        return self._digest.hexdigest(), self._size

    def _load(self, array: Any, channel: int | None) -> Raster:
        stored = self._stored(array)
        dimensions = _dimensions(array)
        x, y = (
            [axis for axis, name in enumerate(dimensions) if name.lower() in names]
            for names in (X_NAMES, Y_NAMES)
        )
        if channel is None and len(x) == len(y) == 1 and array.ndim <= 3 and all(array.shape):
            axes = (next(iter({*range(array.ndim)} - {*x, *y}), None), y[0], x[0])
        else:
            named = [i for i, name in enumerate(dimensions) if name.lower() in CHANNEL_NAMES]
            if channel is None and named and array.ndim > 2:
                channel = named[0]
            axes = cube_axes(self.name, array.shape, channel)
        cube = as_cube(self.name, stored, axes, self.reading)
        with decoding(self.name, "Zarr"):
            unit, header = array.attrs.get("units"), self._header()
            sky = image_sky(header) if header else None
            raster = Raster(
                self.name,
                cube,
                _decoder(array),
                sky and sky.across(cube.shape[2]),
                self._axis(array, dimensions[axes[0]])
                if dimensions and axes[0] is not None
                else None,
                unit if isinstance(unit, str) else None,
                self._keywords(),
                systems=image_systems(header, (1, 2), self.reading.warn) if header else Systems(),
            )
        self._record(raster)
        return raster

    def _stored(self, array: Any) -> Decoded:
        # lowcount stores every chunk, and a lost one would read as a sky without photons.
        return checked(self.name, array, complete=self._is_our_store)

    def _header(self) -> Header | None:
        text = self._attributes.get("wcs")
        if text and not isinstance(text, str):
            raise InputError(f"{self.name}: its attribute wcs is not the text of a FITS header")
        return Header.from_text(self.name, text) if text else None

    def _keywords(self) -> dict[str, str | int | float]:
        keywords = self._attributes.get("keywords") or {}
        if isinstance(keywords, str) and keywords.startswith("{"):
            keywords = json.loads(keywords)
        if not isinstance(keywords, dict):  # in CF, the attribute is a list of subjects
            return {}
        return {
            key: value
            for key, value in keywords.items()
            if isinstance(value, str) or (type(value) in (int, float) and math.isfinite(value))
        }

    def _axis(self, array: Any, dimension: str) -> Axis | None:
        size = array.shape[_dimensions(array).index(dimension)]
        along = {
            label: other
            for label, other in self._arrays.items()
            if _dimensions(other) == [dimension]
            and other.shape == (size,)
            and other.dtype.kind in "uif"
        }

        def values(label: str, in_kev: bool = False) -> Values:
            stored, unit = self._stored(along[label]), str(along[label].attrs.get("units", "keV"))
            if (factor := kev_per(unit, {}) if in_kev else 1) is None:
                raise InputError(f"{self.name}: the unit {unit!r} of {label} is not an energy")
            return _decoder(along[label])(stored[(slice(0, size),)]).astype(float) * factor

        centres = values(ENERGY, True) if ENERGY in along else None
        if {"energy_min", "energy_max"} <= along.keys():
            bounds = values("energy_min", True), values("energy_max", True)
            return Axis.energy(*bounds, centres).checked(self.name)
        if centres is not None:
            return Axis(ENERGY, "keV", centres).checked(self.name)
        listed = f"{self._attributes.get('coordinates', '')} {array.attrs.get('coordinates', '')}"
        for label in (dimension, *sorted(listed.split(), key=len)):
            if label in along and label != "channel":
                ends = [f"{label}_min", f"{label}_max"]
                parts = map(values, [label, *ends] if set(ends) <= along.keys() else [label])
                unit = along[label].attrs.get("units")
                return Axis.other(label, unit and str(unit), *parts).checked(self.name)
        return None

    def _record(self, raster: Raster) -> None:
        facts = [
            raster.shape,
            digested_cards(header) if (header := self._header()) else None,
            raster.axis and raster.axis.coordinates(),
            raster.unit,
            raster.keywords,
        ]
        self._digest.update(json.dumps(facts, sort_keys=True).encode())
        for _, _, values in raster.strips():
            self._digest.update(values.dtype.name.encode())
            self._digest.update(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)
            self._size += values.nbytes


def _dimensions(array: Any) -> list[str]:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return (
        [str(name) for name in names]
        if isinstance(names, list | tuple) and len(names) == array.ndim
        else []
    )


def _decoder(array: Any) -> Any:
    attributes = dict(array.attrs)
    if isinstance(blank := attributes.get("_FillValue"), str):  # the Base64 of a float's bytes
        (attributes["_FillValue"],) = struct.unpack("<d", base64.b64decode(blank))
    # In format 2 xarray uses Zarr's own fill value. Zarr's default of 0 is a count all the same.
    if "_ARRAY_DIMENSIONS" in attributes and array.dtype.kind != "b" and array.fill_value:
        attributes.setdefault("_FillValue", array.fill_value)
    return decoder(attributes, array.dtype)
