"""Four real observations, and the score of a denoiser on photons that it has not seen."""

import numpy as np
from astropy.io import fits
from scipy.io import loadmat

from benchmarks.data import FOLDER

_FILES = {
    "G1.9+0.3 cube": "chandra_g1p9_cube.mat",
    "Fermi GC cube": "fermi_gc_counts_cube.fits.gz",
    "Cas A": "chandra_casa_img.fits.gz",
    "A907": "xmm_a907_mos1_img.fits",
}
NAMES = tuple(_FILES)


def counts(name):
    """The observation as C-ordered int64, channels first."""
    path = FOLDER / "real" / _FILES[name]
    if path.suffix == ".mat":
        (array,) = (value for key, value in loadmat(path).items() if not key.startswith("__"))
        array = np.moveaxis(array, -1, 0)
    else:
        array = fits.getdata(path)
    return np.ascontiguousarray(array, np.int64)


def gain(denoiser, counts, split=0):
    """The log-likelihood above a flat sky, in nats a photon, of the half that is held out."""
    train = np.random.default_rng(split).binomial(counts, 0.5)
    test, flat = counts - train, train.mean()
    rate = 0.999 * np.asarray(denoiser(train), np.float64) + 0.001 * flat
    return float(((test * np.log(rate / flat)).sum() - (rate - flat).sum()) / test.sum())
