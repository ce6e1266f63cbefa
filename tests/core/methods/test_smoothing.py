import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from lowcount.core.methods.observation import Observation
from lowcount.core.methods.smoothing import filter_plane, gaussian, gaussian_taps, smoothed_flux


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (40, 1), (3, 2), (70, 93)])
@pytest.mark.parametrize("sigma", [0, 0.4, 2, 6.5, 25, 300])
def test_the_blur_agrees_with_scipy_and_keeps_the_total(shape, sigma):
    image = np.random.default_rng(0).exponential(size=shape).astype(np.float32) ** 4
    blurred, expected = gaussian(image, sigma), gaussian_filter(image, sigma)
    np.testing.assert_allclose(blurred, expected, atol=1e-3 * expected.max())
    assert blurred.min() >= 0
    assert blurred.sum() == pytest.approx(image.sum(), rel=1e-5)


@pytest.mark.parametrize("shape", [(1, 1), (2, 3, 2), (1, 40), (3, 30, 41)])
@pytest.mark.parametrize("sigma", [0.4, 3])
def test_without_a_mirror_there_are_zeros_beyond_the_borders(shape, sigma):
    planes = np.random.default_rng(0).exponential(size=shape).astype(np.float32)
    expected = gaussian_filter(planes, sigma, mode="constant", axes=(-2, -1))
    filtered = filter_plane(planes, gaussian_taps(sigma), mirror=False)
    np.testing.assert_allclose(filtered, expected, rtol=1e-4)


def test_a_flat_flux_stays_flat_and_is_zero_far_from_any_exposure():
    exposure = np.tile(np.linspace(-2, 1, 60, dtype=np.float32).clip(0), (9, 1))
    background = (exposure > 0) * np.float32(0.5)
    flux = smoothed_flux(Observation(3 * exposure + background, exposure, background), 2)
    np.testing.assert_allclose(flux[exposure > 0], 3, rtol=1e-4)
    assert not flux[:, :25].any()
