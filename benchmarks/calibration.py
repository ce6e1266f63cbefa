"""Whether flux is flat where the exposure is not, and whether errors cover the truth."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from astropy.io import fits
from scipy import ndimage

import lowcount
from benchmarks.data import FOLDER
from benchmarks.measure import Table
from lowcount.core.methods import METHODS
from lowcount.core.products.simulation import remnant
from tests.scenes import npy_file, run

RESAMPLES = 20


def tables(draws):
    yield flat_sky()
    yield coverage()


def flat_sky():
    exposure = fits.getdata(FOLDER / "real/xmm_a907_mos1_expmap.fits").astype(float)
    seen = exposure > 0
    rim = seen & ndimage.binary_dilation(~seen, iterations=2)
    truths = [level * exposure / exposure.max() for level in (0.3, 3)]

    def errors(method, truth):
        counts = np.random.default_rng(0).poisson(truth)
        estimate = lowcount.denoise(counts, method, exposure=exposure)
        flux = estimate[rim] / truth[rim]
        return f"{estimate[rim].sum() / truth[rim].sum() - 1:+.1%}", f"{flux.mean() - 1:+.1%}"

    return Table(
        "A flat sky through the A907 exposure map",
        "The error over the two pixels next to chip gaps and the field's edge, of the summed "
        "intensity and of the mean flux, at 0.3 and 3 counts in the best-exposed pixel. One draw. "
        "Target: within 5%.",
        ["method", "intensity at 0.3", "flux at 0.3", "intensity at 3", "flux at 3"],
        [[f"`{m}`", *(cell for truth in truths for cell in errors(m, truth))] for m in METHODS],
    )


def coverage():
    scenes = {
        "remnant, 0.5 a pixel": remnant(1, 128, 0.5 * 128**2),
        "remnant, 10 a pixel": remnant(1, 128, 10 * 128**2),
        "cube of 12 channels, 0.2 a voxel": remnant(12, 64, 0.2 * 12 * 64**2),
    }
    rows = []
    for title, truth in scenes.items():
        for method in ("auto", "nlpca"):
            with TemporaryDirectory() as folder:
                source = npy_file(Path(folder, "in.npy"), np.random.default_rng(0).poisson(truth))
                settings = {"method": method, "errors": RESAMPLES, "validation": False}
                result = run(source, Path(folder, "out"), **settings)
            misses = abs(result.intensity.values - truth) / result.error.values
            bright = misses[truth > np.quantile(truth, 0.95)]
            shares = [f"{(part < n).mean():.0%}" for part in (misses, bright) for n in (1, 2)]
            rows.append([title, f"`{method}`", *shares])
    return Table(
        "Coverage of the error map",
        f"The share of voxels whose truth lies within one and two errors of the estimate, from "
        f"{RESAMPLES} resamples of one draw. Gaussian errors would cover 68% and 95%.",
        ["scene", "method", "1 error", "2 errors", "brightest 5%: 1 error", "2 errors"],
        rows,
    )
