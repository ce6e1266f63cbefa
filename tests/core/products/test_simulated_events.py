import numpy as np
import pytest
from scipy.signal import fftconvolve

import lowcount
from lowcount.core.products.simulated_events import observation


def test_the_events_are_poisson_counts_of_the_truth_behind_the_psf_and_the_exposure(tmp_path):
    files = observation()
    for name, hdus in files.items():
        hdus.writeto(tmp_path / f"{name}.fits")
    data = lowcount.read(tmp_path / "events.fits", exposure=tmp_path / "exposure.fits")
    counts = data.counts.sum("channel").values
    assert counts.sum() == len(files["events"]["EVENTS"].data)

    truth, psf, exposure = (files[name][0].data for name in ("truth", "psf", "exposure"))
    expected = exposure * fftconvolve(np.pad(truth, len(psf) // 2, "edge"), psf, "valid")
    seen, expected = (each.reshape(40, 4, 40, 4).sum(axis=(1, 3)) for each in (counts, expected))
    assert np.mean((seen - expected) ** 2 / expected) == pytest.approx(1, abs=0.1)
