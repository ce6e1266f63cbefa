"""The Fermi all-sky cube, and sources and sky on the edges of the HEALPix faces."""

from functools import partial

import healpy
import numpy as np

import lowcount
from benchmarks.data import FOLDER, draw
from benchmarks.measure import Table
from benchmarks.observations import gain

TARGET = 1.748
SPLITS = 3
WIDTHS = 0.125 * np.sqrt(2) ** np.arange(9)  # degrees, σ
SKY, PHOTONS, SIGMA, APERTURE = 0.5, 100, 1.0, 4  # counts in a cell and a source; cells
_CORNER = np.degrees(np.arcsin(2 / 3))
_EAST = (0, 90, 180, 270)
PLACES = {
    "middle of a face": [(lon, 0) for lon in _EAST] + [(lon + 45, 45) for lon in _EAST],
    "equatorial edge": [(lon + 22.5, b) for lon in _EAST for b in (19.47, -19.47)],
    "polar edge": [(lon, b) for lon in _EAST for b in (66.44, -66.44)],
    "three faces meet": [(lon, b) for lon in _EAST for b in (_CORNER, -_CORNER)],
    "four faces meet": [(lon + 45, 0) for lon in _EAST] + [(0, 90), (0, -90)],
}


def kept_shares(method, nside, photons, draws):
    """Of the photons that sources put into their apertures, the share in the estimate."""
    cells = np.array(healpy.pix2vec(nside, np.arange(12 * nside**2), nest=True))
    sources, apertures = 0, {}
    for name, places in PLACES.items():
        cosines = healpy.ang2vec(*np.transpose(places), lonlat=True) @ cells
        radii = np.arccos(cosines.clip(-1, 1)) / healpy.nside2resol(nside)
        profiles = np.exp(-0.5 * (radii / SIGMA) ** 2)
        sources += photons * (profiles / profiles.sum(axis=1, keepdims=True)).sum(axis=0)
        apertures[name] = (radii < APERTURE).any(axis=0)
    counts = [draw(SKY + sources, index) for index in range(draws)]
    excess = np.mean(counts, axis=0) - SKY
    found = np.mean([lowcount.denoise(c, method, ordering="nested") for c in counts], axis=0) - SKY
    return {name: found[inside].sum() / excess[inside].sum() for name, inside in apertures.items()}


def seam(estimate):
    """The rms step in the logarithm across the faces' edges, over that one cell further in."""
    nside, cells = healpy.npix2nside(len(estimate)), np.arange(len(estimate))
    x, y, face = healpy.pix2xyf(nside, cells, nest=True)
    across, within = [], []
    edges = (x == 0, y == nside - 1, x == nside - 1, y == 0)
    sides = healpy.get_all_neighbours(nside, cells, nest=True)[::2]  # SW, NW, NE, SE
    for side, edge in enumerate(edges):
        assert (face[sides[side][edge]] != face[edge]).all()
        across.append(np.log(estimate[sides[side][edge]] / estimate[edge]))
        within.append(np.log(estimate[sides[side - 2][edge]] / estimate[edge]))
    return float(np.sqrt(np.mean(np.square(across)) / np.mean(np.square(within))))


def _smoothed(counts, width):
    return np.maximum(healpy.smoothing(counts.astype(float), sigma=np.radians(width)), 0)


def _each_channel(counts, width):
    return [_smoothed(plane, width) for plane in counts]


def _separable(counts, width):
    return np.outer(counts.sum(axis=1) / counts.sum(), _smoothed(counts.sum(axis=0), width))


def _faces_alone(counts):
    nside = healpy.npix2nside(counts.shape[1])
    y, x = np.indices((nside, nside))
    estimate = np.zeros(counts.shape)
    for face in range(12):
        cells = healpy.xyf2pix(nside, x, y, face)
        estimate[:, cells] = lowcount.denoise(counts[:, cells])
    return estimate


def _all_sky():
    path = FOLDER / "real" / "fermi_allsky_hpx_cube.fits.gz"
    counts = np.ascontiguousarray(healpy.read_map(path, None), np.int64)

    def row(name, denoisers):
        """The best of the `denoisers` on the first split serves them all."""
        best = denoisers[0]
        if len(denoisers) > 1:
            best = max(denoisers, key=lambda denoiser: gain(denoiser, counts))
        gains = [f"{gain(best, counts, split):.4f}" for split in range(SPLITS)]
        total = healpy.reorder(np.sum(best(counts), axis=0), r2n=True)
        return [name, *gains, f"{seam(np.maximum(total, 0.01)):.2f}"]

    return Table(
        "HEALPix: the Fermi all-sky cube",
        f"Held-out score in nats a photon, with no exposure; the target is {TARGET} on split 0. "
        "The smoothing width is picked on the test half. The seam is the rms step in the logarithm "
        "of the channel sum across the faces' edges, over the step one cell further in. "
        "Smoothing on the sphere, which knows no faces, shows its value where there is none.",
        ["", *(f"split {split}" for split in range(SPLITS)), "seam"],
        [
            row(
                "healpy smoothing, each channel", [partial(_each_channel, width=w) for w in WIDTHS]
            ),
            row("smoothed sum × total spectrum", [partial(_separable, width=w) for w in WIDTHS]),
            row("`auto` on each face alone", [_faces_alone]),
            row("`auto`", [partial(lowcount.denoise, ordering="ring")]),
        ],
    )


def _sources(draws):
    methods = ("auto", "nlpca", "msvst")
    shares = [kept_shares(method, 64, PHOTONS, draws) for method in methods]
    return Table(
        "HEALPix: sources on edges and corners",
        f"Gaussian sources of {PHOTONS} photons and σ = {SIGMA:g} cell on a sky of {SKY} at NSIDE "
        f"64: the estimate's excess within {APERTURE} cells as a share of the counts', over six or "
        f"eight places and {draws} draws.",
        ["", *(f"`{method}`" for method in methods)],
        [[place, *(f"{share[place]:.1%}" for share in shares)] for place in PLACES],
    )


def tables(draws):
    yield _all_sky()
    yield _sources(draws)
