"""What holds for every registered method."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lowcount import denoise
from lowcount.core.methods import METHODS, get_method
from tests.scenes import cube_counts

pytestmark = pytest.mark.parametrize("method", METHODS)


def noise(mean, shape, seed=0):
    return np.random.default_rng(seed).poisson(mean, shape)


def spike(value, shape=(40, 40), floor=0.0):
    counts = noise(floor, shape)
    counts[..., shape[-2] // 3, shape[-1] // 2] = value
    return counts


CASES = {
    "all zeros": np.zeros((32, 32), int),
    "no pixels": np.zeros((0, 5), int),
    "one photon": spike(1),
    "one pixel": np.array([[3]]),
    "tiny": noise(2, (3, 2)),
    "one row": noise(1, (1, 70)),
    "one column": noise(1, (70, 1)),
    "non-square": noise(0.3, (23, 61)),
    "big-endian": noise(1, (24, 24)).astype(">i2"),
    "floats in Fortran order": np.asfortranarray(noise(1, (24, 31)), ">f8"),
    "bytes": noise(100, (24, 24)).astype(np.uint8),
    "a million in one pixel": spike(10**6),
    "a million on a faint sky": spike(10**6, floor=0.05),
    "very bright": noise(1e9, (24, 24)),
    "cube": cube_counts(5, 24),
    "cube with empty channels": cube_counts(6, 24) * (np.arange(6) % 3 == 1)[:, None, None],
    "cube of one photon": spike(1, (4, 16, 16)) * (np.arange(4) == 2)[:, None, None],
    "cube with a million in one pixel": spike(10**6, (3, 24, 24), 0.1),
    "spectrum of one pixel": noise(3, (20, 1, 1)),
}


def assert_sane(estimate, counts):
    assert estimate.shape == counts.shape
    assert estimate.dtype == np.float32
    assert np.isfinite(estimate).all()
    assert (estimate >= 0).all()
    assert estimate.sum(dtype=float) == pytest.approx(counts.sum(dtype=float), rel=0.01)


@pytest.mark.parametrize("case", CASES)
def test_result_is_sane_and_repeatable_and_the_input_untouched(method, case):
    counts = CASES[case].copy(order="K")
    estimate = denoise(counts, method)
    assert_sane(estimate, counts)
    np.testing.assert_array_equal(counts, CASES[case])
    np.testing.assert_array_equal(denoise(counts, method), estimate)


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(
    shape=st.lists(st.integers(1, 36), min_size=2, max_size=2),
    channels=st.sampled_from([(), (1,), (2,), (5,)]),
    level=st.floats(-2.5, 4),
    seed=st.integers(0, 1000),
    with_exposure=st.booleans(),
)
def test_any_counts_give_a_sane_result(method, shape, channels, level, seed, with_exposure):
    rng = np.random.default_rng(seed)
    exposure = rng.uniform(0.2, 1, shape) * (rng.random(shape) > 0.2) if with_exposure else None
    flux = 10**level * rng.exponential(size=(*channels, *shape)) ** 2
    counts = rng.poisson(flux if exposure is None else flux * exposure)
    estimate = denoise(counts, method, exposure=exposure, seed=seed)
    assert_sane(estimate, counts)
    if with_exposure:
        assert not estimate[..., exposure == 0].any()


def test_float32_input_that_cannot_be_written_is_accepted(method):
    counts = cube_counts(2, 24).astype(np.float32)
    expected = denoise(counts.copy(), method)
    counts.flags.writeable = False
    np.testing.assert_array_equal(denoise(counts, method), expected)


def test_workers_and_blocks_change_no_number(method):
    counts = cube_counts(11, 32)
    whole = denoise(counts, method, workers=1, block_channels=11)
    for block_channels in (1, 4):
        parts = denoise(counts, method, workers=3, block_channels=block_channels)
        np.testing.assert_array_equal(parts, whole)


def test_masked_pixels_have_no_say(method):
    counts, mask = cube_counts(3, 32), np.ones((32, 32), bool)
    mask[10:14, 5:20] = False
    spoilt = np.where(mask, counts, 10_000)
    estimate = denoise(spoilt, method, mask=mask)
    np.testing.assert_array_equal(estimate, denoise(counts, method, mask=mask))
    assert not estimate[:, ~mask].any()


def test_the_unit_of_exposure_does_not_matter(method):
    exposure = np.tile(np.linspace(0.3, 1, 32, dtype=np.float32), (32, 1))
    counts = noise(2 * exposure, (32, 32))
    in_seconds = denoise(counts, method, exposure=exposure)
    np.testing.assert_array_equal(denoise(counts, method, exposure=exposure * 2.0**38), in_seconds)


def test_a_flat_sky_comes_back_flat_through_gaps_and_over_a_background(method):
    y, x = np.indices((128, 128))
    exposure = np.where(x % 32 == 15, 0, np.where((x % 32 == 14) | (x % 32 == 16), 0.3, 1))
    background = np.where(y % 16 < 2, 3.0, 0.2) * (exposure > 0)
    counts = noise(4 * exposure + background, y.shape)
    source = denoise(counts, method, exposure=exposure, background=background) - background
    assert source.min() > -1e-5
    for region in (exposure == 0.3, (y % 16 < 2) & (exposure > 0), exposure == 1):
        assert source[region].sum() / exposure[region].sum() == pytest.approx(4, rel=0.05)


def test_tiles_leave_no_seam(method):
    y, x = np.indices((192, 192))
    truth = 1 + 0.8 * np.sin(x / 23) * np.cos(y / 31)
    counts = noise(truth, truth.shape)
    tiled, whole = denoise(counts, method, tile=96), denoise(counts, method)
    assert tiled.sum() == pytest.approx(counts.sum(), rel=0.01)
    assert np.mean((tiled - truth) ** 2) < 1.4 * np.mean((whole - truth) ** 2)
    for error in (tiled - truth, (tiled - truth).T):
        steps = np.sqrt(np.mean(np.diff(error, axis=0) ** 2, axis=1))
        assert steps[95] < 1.2 * np.delete(steps, 95).max()


def test_every_option_has_help_text_and_the_method_cites_its_source(method):
    chosen = get_method(method)
    assert all(field.description for field in chosen.options.model_fields.values())
    assert chosen.references
