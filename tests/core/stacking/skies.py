"""Simulated observations of one sky, on grids that are offset, turned and of other sizes."""

import json

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from tests.core.readers.samples import bounds, image, table, write

PIXEL = 0.002  # degrees
RA, DEC = 150.0, 20.0


def cards(size=96, shift=(0, 0), turn=0, scale=1):
    """The WCS of a plane whose middle is `shift` usual pixels from that of the sky."""
    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    return {
        **{"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"},
        "CRVAL1": RA - shift[0] * PIXEL / np.cos(np.radians(DEC)),
        "CRVAL2": DEC + shift[1] * PIXEL,
        **{"CRPIX1": (size + 1) / 2, "CRPIX2": (size + 1) / 2},
        **{"CDELT1": -PIXEL * scale, "CDELT2": PIXEL * scale},
        **{"PC1_1": cos, "PC1_2": -sin, "PC2_1": sin, "PC2_2": cos},
    }


def offsets(wcs, shape):
    """Of each pixel from the middle of the sky, in usual pixels."""
    header = fits.Header.fromstring(wcs) if isinstance(wcs, str) else fits.Header(wcs)
    world = WCS(header).pixel_to_world(*np.indices(shape)[::-1])
    return WCS(fits.Header(cards(1))).world_to_pixel(world)


def flat(x, y):
    return np.ones_like(x)


def cluster(x, y):
    return 0.3 + 30 / (1 + (x**2 + y**2) / 80) ** 1.5


def observe(
    folder, name, sky=flat, *, gain=1, particles=0, time=1, size=96, header=None, edges=None, **grid
):
    """Write counts and their exposure map, which is round, vignetted and has a chip gap.

    A `gain` for each channel makes a cube.
    """
    wcs = cards(size, **grid)
    y, x = np.indices((size, size)) - (size - 1) / 2
    radius = np.hypot(x, y) / (size / 2)
    exposure = time * (1 - 0.6 * radius**2) * (radius < 1) * (np.abs(x - 9) > 1)
    mean = np.multiply.outer(gain, exposure * sky(*offsets(wcs, x.shape)))
    mean = (mean + particles * (exposure > 0)) * grid.get("scale", 1) ** 2
    counts = np.random.default_rng(list(name.encode())).poisson(mean).astype(np.int32)
    write(folder / f"{name}_expmap.fits", image(exposure.astype(np.float32), sky=wcs, BUNIT="s"))
    more = (
        [bounds(np.arange(len(gain) + 1.0) + 1 if edges is None else edges)]
        if np.ndim(gain)
        else []
    )
    return write(folder / f"{name}_img.fits", image(counts, sky=wcs, **header or {}), *more)


def events(path, number, *, shift=(0, 0), seed=0, top=8, **header):
    """Events that are even on a disc of 40 usual pixels. Returns the path and the columns."""
    rng = np.random.default_rng(seed)
    point = 40 * np.sqrt(rng.random(number)) * np.exp(2j * np.pi * rng.random(number))
    ra, dec = WCS(fits.Header(cards(1, shift))).pixel_to_world_values(point.real, point.imag)
    energy = rng.uniform(1, top, number)
    columns = {"RA": (ra, "deg"), "DEC": (dec, "deg"), "ENERGY": (energy, "keV")}
    return write(path, table("EVENTS", columns, **header)), (ra, dec, energy)


def total(*files):
    return sum(int(fits.getdata(file).sum()) for file in files)


def members(dataset, key):
    return [member[key] for member in json.loads(dataset.attrs["stack"])["members"]]
