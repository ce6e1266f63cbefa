import numpy as np
import pytest
from scipy.ndimage import correlate1d
from scipy.stats import false_discovery_control, norm

from lowcount import denoise
from lowcount.core.base.errors import InputError
from lowcount.core.methods.interface import Seed
from lowcount.core.methods.msvst import MSVST, spectral, starlet, thresholds
from lowcount.core.methods.msvst.bands import bands
from lowcount.core.methods.msvst.spectral import Levels
from lowcount.core.methods.observation import Cube, Observation


def poisson(mean, shape=None, seed=0):
    return np.random.default_rng(seed).poisson(mean, shape).astype(np.float32)


def details(levels, scales):
    return [band for band in bands(levels, scales) if not band.is_coarse]


def run(observation, channels=None, **options):
    cube, options = Cube.of(observation), MSVST.options(**options)
    prepared = MSVST.prepare(cube, options, Seed(0))
    return MSVST.denoise(cube, channels or range(cube.shape[0]), prepared, options, Seed(0))


def plain_pyramid(array, scales, axes=(0, 1)):
    pyramid = [array.astype(float)]
    for scale in range(scales):
        taps = np.zeros(4 * 2**scale + 1)
        taps[:: 2**scale] = np.array([1, 4, 6, 4, 1]) / 16
        pyramid.append(pyramid[-1])
        for axis in axes:
            pyramid[-1] = correlate1d(pyramid[-1], taps, axis)
    return np.array(pyramid)


def blob(size=48, width=2):
    return np.exp(-((np.indices((size, size)) - size // 2) ** 2).sum(axis=0) / (2 * width**2))


def test_the_constants_are_the_published_ones():
    assert starlet.offset(starlet.moments(1, 2)) == pytest.approx(0.0177, abs=1e-4)
    assert 2 / np.sqrt(starlet.moments(1, 2)[0]) == pytest.approx(7.3143, abs=1e-4)
    deviations = [1 / each[32, 32] for each in starlet.inverse_deviations((64, 64), 2)[:2]]
    assert deviations == pytest.approx([0.4454, 0.1003], abs=1e-4)


@pytest.mark.parametrize("mean", [0.2, 0.3, 0.5, 1, 5, 100])
def test_the_stabilised_variance_is_near_one(mean):
    tau = starlet.moments(1, 2)
    root = np.sqrt(starlet.smooth(poisson(mean, (512, 512)), 0) + starlet.offset(tau))
    assert 4 * root.var() / tau[0] == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("shape", [(40_000,), (200, 200), (40, 40, 40), (14,) * 4, (2, 20_000)])
def test_noise_has_unit_significance_in_any_dimension(shape):
    for band in details(Levels.alone(Observation(poisson(30, shape))), 2):
        assert band.significance.std() == pytest.approx(1, rel=0.06)


def test_noise_has_unit_significance_with_a_steep_spectrum_exposure_and_background():
    exposure = np.ones((12, 96, 96), np.float32)
    exposure[:, :, ::16] = 0.4
    background = np.zeros_like(exposure)
    background[:, ::9] = 4
    counts = poisson(np.geomspace(200, 10, 12)[:, None, None] * exposure + background)
    cube = Cube.of(Observation(counts, exposure, background))
    for levels in spectral.spectral_levels(cube, range(12), spectral.mean_spectra(cube), 2):
        for band in details(levels, 2):
            assert np.sqrt(np.mean(band.significance**2)) == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize("mean", [0.05, 1, 30])
def test_the_false_discovery_rate_is_held_on_pure_noise(mean):
    """Every discovery is false here, so the rate is the share of bands that have any."""
    found = []
    for seed in range(60):
        levels = Levels.alone(Observation(poisson(mean, (64, 64), seed)))
        limits = thresholds.of_fdr([levels], (5, 1), 0.1)
        found.append([abs(b.significance).max() >= limits[b.scale, 0] for b in details(levels, 4)])
    assert np.mean(found, axis=0).max() <= 0.1


def test_the_fdr_threshold_agrees_with_scipy():
    levels = Levels.alone(Observation(poisson(3 + 30 * blob(96, 5))))
    band = details(levels, 3)[2]
    size = np.abs(band.significance).ravel()
    expected = (false_discovery_control(2 * norm.sf(size), method="by") <= 0.1).sum()
    assert (
        0.97 * expected < (size >= thresholds.of_fdr([levels], (4, 1), 0.1)[2, 0]).sum() <= expected
    )


@pytest.mark.parametrize("iterations", [0, 6])
def test_both_reconstructions_agree_with_their_twins(iterations):
    image = Observation(poisson(2 + 20 * blob()))
    data = plain_pyramid(image.counts, 3)
    roots = np.sqrt([data[j] + starlet.offset(starlet.moments(j, 2)) for j in range(4)])
    stabilised = -np.diff(roots, axis=0)
    kept = np.abs(stabilised * starlet.inverse_deviations((48, 48), 3)[:3]) >= norm.isf(0.005)
    flux = data[3] if iterations else (roots[3] + (stabilised * kept).sum(axis=0)) ** 2 - 3 / 8
    for level in np.linspace(1, 0, iterations):
        detail = -np.where(kept, np.diff(data, axis=0), np.diff(plain_pyramid(flux, 3), axis=0))
        flux = (data[3] + (np.sign(detail) * (abs(detail) - level).clip(0)).sum(axis=0)).clip(0)
    estimate = denoise(image.counts, "msvst", scales=3, p_value=0.01, iterations=iterations)
    np.testing.assert_allclose(estimate, image.intensity(flux), atol=1e-3)


def test_the_spectral_levels_agree_with_their_twin():
    counts = poisson(3, (21, 5, 6))
    each = spectral.spectral_levels(Cube.of(Observation(counts)), range(21), np.ones((2, 21)), 3)
    ours = np.array([[image.counts for image in levels.images] for levels in each])
    np.testing.assert_allclose(ours.swapaxes(0, 1), plain_pyramid(counts, 3, [0]), rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"fdr": 0.1}, {"iterations": 0}])
def test_a_block_read_in_small_slabs_equals_the_whole_cube(options, monkeypatch):
    exposure = np.random.default_rng(1).uniform(0.5, 1, (40, 23, 23)).astype(np.float32)
    cube = Observation(poisson(exposure * (0.3 + 4 * blob(23))), exposure, exposure / 10)
    options = {"spectral_scales": 3, "significance": True, **options}
    whole = run(cube, **options)
    monkeypatch.setattr(spectral, "SLAB_VOXELS", 3 * 23 * 23)
    block = run(cube, range(17, 22), **options)
    np.testing.assert_array_equal(block.intensity, whole.intensity[17:22])
    np.testing.assert_array_equal(block.maps["significance"], whole.maps["significance"][17:22])


def test_shared_channels_find_a_source_too_faint_for_one():
    truth = np.tile(0.1 + blob(), (32, 1, 1))
    shared, alone = (
        np.mean((denoise(poisson(truth), "msvst", channels=channels) - truth) ** 2)
        for channels in ("shared", "independent")
    )
    assert shared < 0.4 * alone


def test_a_line_stays_in_its_channel():
    truth = np.ones((16, 48, 48))
    truth[8] += 15 * blob()
    excess = (denoise(poisson(truth), "msvst") - 1)[:, 20:29, 20:29].sum(axis=(1, 2))
    line = (truth[8] - 1)[20:29, 20:29].sum()
    assert excess[8] > 0.75 * line
    assert np.abs(np.delete(excess, 8)).max() < 0.15 * line


def test_the_significance_map_marks_a_source():
    image = Observation(poisson(1 + 10 * blob())[None])
    (significance,) = run(image, significance=True).maps["significance"]
    assert significance[24, 24] > 8
    assert np.median(np.abs(significance[:5])) < 3
    assert not run(image).maps


def test_two_thresholds_are_refused():
    with pytest.raises(InputError, match="only one"):
        denoise(np.ones((4, 4), int), "msvst", p_value=0.01, fdr=0.1)
