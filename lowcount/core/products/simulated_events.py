"""The simulated remnant as an X-ray telescope would deliver it, a photon at a time."""

from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from lowcount.core.products.simulation import CREATOR, energy_edges, remnant, sky_cards

SIZE = 160  # pixels of 1 arcsec
MARGIN = 16  # pixels of sky beyond the detector, whose light the PSF spills in
SECONDS, AREA = 50_000.0, 400.0  # cm², on the axis
CORE, SLOPE = 3.0, 2.5  # of the King profile (1 + r² / CORE²) ** -SLOPE: an FWHM of 3.4 pixels
PSF_RADIUS = 20  # pixels, which hold 99.7% of the light
# x, y and photons: a pair 4 pixels apart, then stars from plain to too faint to be found.
STARS = ((20, 140, 400), (24, 140, 400), (143, 145, 150), (144, 17, 50), (14, 18, 8))


def observation(seed: int = 0) -> dict[str, fits.HDUList]:
    """The files `events`, `exposure` and `psf`, and the `truth` that they come from."""
    sky, exposure = _sky(), _exposure()
    flux = sky.sum(axis=0)[MARGIN:-MARGIN, MARGIN:-MARGIN] / (SECONDS * AREA)
    return {
        "events": _event_list(*_photons(sky, exposure, np.random.default_rng(seed))),
        "exposure": _image(exposure * SECONDS * AREA, BUNIT="cm2 s"),
        "psf": _image(_psf()),
        "truth": _image(flux, BUNIT="cm-2 s-1"),
    }


def _sky() -> NDArray[np.float64]:
    """The photons that a flawless telescope would expect, `(channel, y, x)`, with the margin."""
    sky = remnant(size=SIZE)
    spectrum = np.diff(np.log(energy_edges(len(sky))))  # a power law of index 1
    for x, y, photons in STARS:
        sky[:, y, x] += photons * spectrum / spectrum.sum()
    return np.pad(sky, [(0,), (MARGIN,), (MARGIN,)], "edge")


def _exposure() -> NDArray[np.float64]:
    """Vignetting, and a gap between two chips that the telescope's dither partly fills."""
    y, x = np.indices((SIZE, SIZE)) - (SIZE - 1) / 2
    vignetting = 1 / (1 + (x**2 + y**2) / SIZE**2)
    return vignetting * (1 - 0.7 * np.exp(-(((x + 0.25 * y - 28) / 3) ** 4)))


def _psf() -> NDArray[np.float64]:
    """The King profile, averaged over 5 × 5 places in each pixel."""
    places = np.arange(-PSF_RADIUS, PSF_RADIUS + 1)[:, None] + np.linspace(-0.4, 0.4, 5)
    profile = ((1 + np.add.outer(places**2, places**2) / CORE**2) ** -SLOPE).mean(axis=(1, 3))
    return profile / profile.sum()


def _photons(
    sky: NDArray[np.float64], exposure: NDArray[np.float64], rng: np.random.Generator
) -> tuple[NDArray[np.float64], ...]:
    """The time, x, y (from 0) and energy in keV of each photon that is detected."""
    voxels = rng.permutation(np.repeat(np.arange(sky.size), rng.poisson(sky).ravel()))
    channel, row, column = np.unravel_index(voxels, sky.shape)
    share, turn, within, luck = rng.random((4, voxels.size))
    radius = CORE * np.sqrt((1 - share) ** (1 / (1 - SLOPE)) - 1)  # encloses `share` of the light
    x = column - MARGIN + radius * np.cos(2 * np.pi * turn)
    y = row - MARGIN + radius * np.sin(2 * np.pi * turn)
    edges = energy_edges(len(sky))
    energy = edges[channel] + within * np.diff(edges)[channel]
    pixels = np.rint([y, x]).clip(-1, SIZE).astype(int) + 1
    seen = luck < np.pad(exposure, 1)[pixels[0], pixels[1]]
    return np.sort(rng.uniform(0, SECONDS, seen.sum())), x[seen], y[seen], energy[seen]


def _event_list(*photons: NDArray[np.float64]) -> fits.HDUList:
    time, x, y, energy = photons
    columns = [
        fits.Column("TIME", "D", "s", array=time),
        fits.Column("X", "E", "pixel", array=x + 1),
        fits.Column("Y", "E", "pixel", array=y + 1),
        fits.Column("ENERGY", "E", "eV", array=1000 * energy),
    ]
    events = fits.BinTableHDU.from_columns(columns, name="EVENTS")
    cards = sky_cards(SIZE, SIZE)
    names = {"CTYPE": "TCTYP", "CUNIT": "TCUNI", "CRVAL": "TCRVL", "CRPIX": "TCRPX"}
    for axis, column in ((1, 2), (2, 3)):
        for of_image, of_table in (names | {"CDELT": "TCDLT"}).items():
            events.header[f"{of_table}{column}"] = cards.pop(f"{of_image}{axis}")
        events.header.update({f"TLMIN{column}": 0.5, f"TLMAX{column}": SIZE + 0.5})
    events.header.update(cards, HDUCLASS="OGIP", HDUCLAS1="EVENTS", LIVETIME=SECONDS)
    primary = fits.PrimaryHDU()
    primary.header["CREATOR"] = CREATOR
    return fits.HDUList([primary, events])


def _image(values: NDArray[np.float64], **cards: Any) -> fits.HDUList:
    image = fits.PrimaryHDU(values.astype(np.float32))
    image.header.update(sky_cards(*values.shape), **cards)
    return fits.HDUList([image])
