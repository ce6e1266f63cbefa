"""The parts of `auto` for images, and the NumPy twins of its kernels."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter
from scipy.special import kl_div

from lowcount.core.methods.auto.blend import mixture_weights
from lowcount.core.methods.auto.image import matching
from lowcount.core.methods.auto.image.evidence import contradicts, deviance, kernel_area
from lowcount.core.methods.auto.image.groups import refine
from lowcount.core.methods.auto.image.matching import PATCH, SEARCH
from lowcount.core.methods.auto.image.regions import memberships
from lowcount.core.methods.auto.image.sources import find_sources, keep_photometry
from lowcount.core.methods.auto.image.weights import Trial, fit_weights
from lowcount.core.methods.observation import Observation

IMAGE = np.random.default_rng(0).random((37, 90), np.float32)
PATCHES = sliding_window_view(IMAGE, (PATCH, PATCH))


def draw(truth, seed=0):
    return np.random.default_rng(seed).poisson(truth).astype(np.float32)


def some_groups():
    wanted = np.zeros(IMAGE.shape, bool)
    wanted[0, 0] = wanted[-1, -1] = wanted[20, 3] = wanted[20, 70] = True
    return wanted, matching.match(IMAGE, matching.references(wanted), 16)


def test_matching_agrees_with_a_plain_search():
    ys, xs = np.indices(PATCHES.shape[:2])
    for group in some_groups()[1]:
        y, x = divmod(group[0], IMAGE.shape[1])
        distances = ((PATCHES - PATCHES[y, x]) ** 2).sum(axis=(2, 3))
        distances[np.hypot(ys - y, xs - x) > SEARCH] = np.inf
        nearest = np.argsort(distances, axis=None)[:16]
        np.testing.assert_array_equal(group, (ys * IMAGE.shape[1] + xs).ravel()[nearest])


def test_gather_and_scatter_agree_with_numpy_and_cover_what_is_wanted():
    wanted, groups = some_groups()
    patches = matching.gather(IMAGE, groups)
    plain = PATCHES[np.divmod(groups.T, IMAGE.shape[1])]
    np.testing.assert_array_equal(patches, plain.reshape(patches.shape))

    weights = np.random.default_rng(1).uniform(1, 2, patches.shape[1:]).astype(np.float32)
    sums, cover = np.zeros((2, *IMAGE.shape), np.float32), np.zeros(IMAGE.size)
    matching.scatter(patches, groups, weights, sums)
    inside = (np.arange(PATCH)[:, None] * IMAGE.shape[1] + np.arange(PATCH)).ravel()
    np.add.at(cover, groups.T[..., None] + inside, np.broadcast_to(weights, patches.shape))
    cover = cover.reshape(IMAGE.shape)
    np.testing.assert_allclose(sums, [cover * IMAGE, cover], rtol=1e-5)
    assert cover[wanted].all()


def test_a_round_of_groups_sharpens_a_blurred_pilot_without_bias():
    truth = np.tile(np.where(np.arange(96) % 24 < 12, 1.0, 6.0), (96, 1))
    counts = draw(truth)
    pilot = gaussian_filter(counts, 1.5)
    refined = refine(Observation(counts), pilot, 1, widest=True)
    assert np.mean((refined - truth) ** 2) < 0.4 * np.mean((pilot - truth) ** 2)
    assert refined.mean() == pytest.approx(counts.mean(), rel=0.01)


def test_a_round_of_groups_leaves_faint_sky_alone():
    pilot = np.full((64, 64), 0.05, np.float32)
    np.testing.assert_array_equal(refine(Observation(draw(pilot)), pilot, 1, widest=True), pilot)


def test_deviance_keeps_its_digits():
    counts, model = np.float32([0, 1, 7, 1e9 + 64_000]), np.float32([2, 1e-3, 7.5, 1e9])
    exact = 2 * kl_div(counts.astype(float), model.astype(float))
    np.testing.assert_allclose(deviance(counts, model), exact, rtol=1e-3)


@pytest.mark.parametrize("sigma", [0.55, 1.7, 4])
def test_kernel_area_is_the_inverse_variance_up_to_the_borders(sigma):
    rows, columns = (gaussian_filter(np.eye(size), (sigma, 0)) for size in (40, 50))
    variance = np.outer((rows**2).sum(axis=1), (columns**2).sum(axis=1))
    np.testing.assert_allclose(kernel_area(sigma, (40, 50)), 1 / variance, rtol=1e-3)


def test_faint_structure_contradicts_a_flat_sky_and_noise_does_not():
    flat = np.full((128, 128), 0.1, np.float32)
    ripple = flat * (1 + 0.8 * np.sin(np.arange(128) / 3))
    assert contradicts(draw(ripple), flat)
    assert not any(contradicts(draw(flat, seed), flat) for seed in range(50))


def test_sources_are_found_at_their_width_and_two_photons_in_a_corner_are_none():
    points = np.zeros((2, 96, 96))
    points[0, 20, 30] = points[1, 70, 60] = 2000
    counts = draw(0.05 + points[0] + gaussian_filter(points[1], 2))
    counts[0, 0] = 2
    assert find_sources(Observation(counts)) == [(70, 60, 2), (20, 30, pytest.approx(0.4))]


def test_photometry_restores_a_smeared_source_and_keeps_the_total():
    counts = draw(np.full((64, 64), 0.2))
    counts[30, 30] += 100
    image = Observation(counts)
    mended = keep_photometry(image, gaussian_filter(counts, 3), find_sources(image))
    assert mended[27:34, 27:34].sum() > 100
    assert mended.sum() == pytest.approx(counts.sum(), rel=1e-4)


def test_regions_share_out_every_pixel_and_tell_a_source_from_the_sky():
    expected = np.full((64, 64), 0.1, np.float32)
    expected[30, 30] = 50
    shares = memberships(Observation(expected), expected).reshape(-1, 64, 64)
    np.testing.assert_allclose(shares.sum(axis=0), 1, rtol=1e-5)
    assert shares[:, 30, 30] @ shares[:, 0, 0] == 0


def test_each_region_gets_the_candidate_that_is_right_there():
    first, second = np.random.default_rng(1).uniform(0.2, 3, (2, 100, 100)).astype(np.float32)
    top = np.arange(first.size) < first.size // 2
    counts = draw(np.where(top.reshape(first.shape), first, 0.3 * first + 0.7 * second))
    trial = Trial.of([first, second], np.float32([top, ~top]), counts)
    np.testing.assert_allclose(
        fit_weights([trial], np.full(2, 0.5)), [[1, 0], [0.3, 0.7]], atol=0.05
    )


def test_without_held_out_photons_the_weights_are_the_prior():
    ones = np.ones((4, 4), np.float32)
    trial = Trial.of([ones, ones], ones.reshape(1, -1), 0 * ones)
    np.testing.assert_allclose(fit_weights([trial], np.array([0.2, 0.8])), [[0.2, 0.8]])


def test_mixture_weights_recover_a_mixture():
    rates = np.random.default_rng(1).exponential(2, (3, 20_000)).astype(np.float32)
    counts = draw(np.array([0.7, 0.3, 0]) @ rates)
    weights = mixture_weights(rates[:, counts > 0], rates.sum(axis=1), counts[counts > 0])
    np.testing.assert_allclose(weights, [0.7, 0.3, 0], atol=0.03)
