"""A source keeps its flux, whatever the error in the level of the background model."""

import numpy as np
import pytest

import lowcount
from lowcount.core.methods import METHODS

Y, X = np.indices((128, 128))
SOURCE = 2.6 * np.exp(-((Y - 60) ** 2 + (X - 66) ** 2) / (2 * 4**2))  # 15σ on a sky of 1
NEAR = np.hypot(Y - 60, X - 66) < 12
SPECTRUM = np.array([0.4, 0.3, 0.2, 0.1])[:, None, None]


@pytest.mark.filterwarnings("ignore:The background is higher")
@pytest.mark.parametrize("case", ["image", "tiles and exposure", "cube", "partial model"])
@pytest.mark.parametrize("method", METHODS)
def test_the_flux_of_a_source_does_not_follow_the_background(method, case):
    sky, source, options = 0.5 + X / 128, SOURCE, {}
    if case == "tiles and exposure":
        exposure = (1 - Y / 400) * (X != 20)
        sky, source = sky * (exposure > 0), source * exposure
        options = {"exposure": exposure, "tile": 64}
    elif case != "image":
        sky = sky * (X > 2) if case == "partial model" else sky
        sky, source = np.stack([sky / 4] * 4), source * SPECTRUM
    counts = np.random.default_rng(0).poisson(sky + source)
    kept = [
        (lowcount.denoise(counts, method, background=level * sky, **options) - sky)[..., NEAR].sum()
        / (counts - sky)[..., NEAR].sum()
        for level in (0.9, 1.02, 1.1)
    ]
    assert max(kept) < 1.15 * min(kept)
    assert 0.75 < min(kept) <= max(kept) < 1.25
