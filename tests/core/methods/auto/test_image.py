"""`auto` on single images."""

import json

import numpy as np
import pytest
from scipy.ndimage import binary_dilation, gaussian_filter, uniform_filter

from lowcount import denoise
from lowcount.core.methods.auto.image import _sampled_rows, _splits, denoise_image
from lowcount.core.methods.auto.image.candidates import candidates
from lowcount.core.methods.interface import Seed
from lowcount.core.methods.observation import Observation
from lowcount.core.products.simulation import remnant
from tests.core.methods.auto.image_trials import (
    aperture_fluxes,
    divergence,
    roughness_of_noise,
    source_field,
)

Y, X = np.indices((128, 128))
SCENES = {
    "faint sources": source_field(0.02, 1, 128),
    "sources on a bright sky": source_field(2, 2, 128),
    "remnant": remnant(1, 128, 8000)[0],
    "bars and a disc": 0.5 + 2 * ((X + Y // 3) % 24 < 8) + 3 * (np.hypot(X - 70, Y - 50) < 25),
    "gentle slope": 0.1 + X / 400,
}


def observe(truth, exposure=None, background=None):
    counts = np.random.default_rng(0).poisson(truth)
    return Observation(counts, exposure, background).map(lambda array: array.astype(np.float32))


@pytest.mark.parametrize("size", [128, 256])
@pytest.mark.parametrize("level", [0.05, 5])
def test_pure_noise_comes_back_flat(level, size):
    assert max(roughness_of_noise(level, size, seed) for seed in range(20)) < 0.05


@pytest.mark.parametrize("sigma", [0, 1, 2, 3])
@pytest.mark.parametrize("sky", [0.01, 0.5])
def test_a_point_source_keeps_its_flux(sky, sigma):
    for seed in range(2):
        kept, seen = aperture_fluxes(sky, sigma, seed)
        assert kept == pytest.approx(seen, abs=10)


@pytest.mark.parametrize("sigma", [0, 1])
def test_a_point_source_on_a_bright_sky_keeps_its_flux(sigma):
    kept = [aperture_fluxes(5, sigma, seed)[0] for seed in range(6)]  # the sky adds ±12 to each
    assert np.mean(kept) == pytest.approx(100, rel=0.1)


@pytest.mark.parametrize("blur", [0.5, 1.5])
def test_a_lone_photon_among_sources_does_not_show_as_one(blur):
    truth = source_field(0.004, blur, 160)
    counts = np.random.default_rng(0).poisson(truth)
    lone = (counts == 1) & (uniform_filter(counts * 81.0, 9) < 1.5) & (truth < 0.006)
    estimate = denoise(counts)
    assert lone.sum() > 30
    assert np.median(estimate[lone] / uniform_filter(estimate, 9)[lone]) < 1.25


@pytest.mark.parametrize("scene", SCENES)
def test_the_blend_beats_the_best_blur_and_is_near_its_best_member(scene):
    truth = SCENES[scene]
    image = observe(truth)
    loss = divergence(denoise_image(image, Seed(0)).intensity, truth)
    blurs = [gaussian_filter(image.counts, sigma) for sigma in (1, 1.5, 2, 3, 4, 6, 8, 12)]
    members = candidates(image, np.random.default_rng(0), quick=False).values()
    assert loss < min(divergence(blur, truth) for blur in blurs) + 1e-3
    assert loss < 1.1 * min(divergence(member, truth) for member in members) + 1e-3


@pytest.mark.parametrize("quick", [False, True])
def test_exposure_and_background_leave_no_mark_on_the_flux(quick):
    exposure = np.where(X % 32 == 15, 0, np.where(abs(X % 32 - 15) == 1, 0.3, 1)) * (1 - Y / 300)
    background = np.where(Y % 16 < 2, 3.0, 0.2) * (exposure > 0)
    source = exposure * (2 + 6 * np.exp(-((X - 60) ** 2 + (Y - 70) ** 2) / 800))
    image = observe(source + background, exposure, background)
    found = denoise_image(image, Seed(0), quick=quick).intensity - image.background
    assert found.min() >= 0
    assert not found[exposure == 0].any()
    for region in (binary_dilation(exposure == 0), background > 1, Y > 100):
        assert found[region].sum() == pytest.approx(source[region].sum(), rel=0.05)
    assert np.sqrt(np.mean((found - source) ** 2)) < 0.08 * source.mean()


def test_a_background_that_explains_the_counts_is_returned():
    background = 1 + X / 20
    estimate = denoise_image(observe(0.98 * background, None, background), Seed(0))
    np.testing.assert_allclose(estimate.intensity, background, rtol=1e-6)


@pytest.mark.parametrize("quick", [False, True])
def test_a_bright_image_is_not_blurred(quick):
    truth = 1e6 * np.random.default_rng(1).uniform(1, 2, (48, 48))
    estimate = denoise_image(observe(truth), Seed(0), quick=quick).intensity
    np.testing.assert_allclose(estimate, truth, rtol=0.005)


def test_notes_hold_the_weights_and_scores():
    image = observe(SCENES["bars and a disc"])
    notes = json.loads(json.dumps(denoise_image(image, Seed(0)).notes, allow_nan=False))
    weights, scores = notes["weights"], notes["scores"]
    assert weights.keys() == scores.keys()
    assert sum(weights.values()) == pytest.approx(1, abs=0.01)
    assert max(weights, key=weights.get).startswith(("groups", "nlpca"))
    assert scores["groups 1"] > scores["gaussian 4"] > scores["flat"]
    assert "nlpca" not in denoise_image(image, Seed(0), quick=True).notes["weights"]


def test_a_faint_image_holds_out_different_photons_in_turn():
    image = observe(SCENES["gentle slope"], None, np.full(X.shape, 0.05))
    splits = list(_splits(image, Seed(0), quick=False))
    assert len(splits) == 3
    assert (sum(held_out for _, held_out in splits) <= image.counts).all()
    for kept, held_out in splits:
        np.testing.assert_array_equal(kept.counts + held_out, image.counts)
        assert held_out.sum() == pytest.approx(image.counts.sum() / 5, rel=0.1)
        np.testing.assert_allclose(kept.background, 0.04, rtol=1e-6)


def test_only_a_bright_image_is_sampled_and_the_sample_has_photons():
    held_out = np.zeros((512, 1500), np.float32)
    held_out[::4, ::8] = 1
    assert _sampled_rows(held_out).all()
    held_out[64:128] = 1
    rows = _sampled_rows(held_out)
    assert rows[64:128].all()
    assert rows.mean() == 0.5


@pytest.mark.parametrize("split", [0, 1])
def test_held_out_gain_on_a_real_cluster(public_data, split):
    from benchmarks.observations import counts, gain

    cluster = counts("A907")
    blur = gain(lambda train: gaussian_filter(train.astype(float), 4), cluster, split)
    assert gain(denoise, cluster, split) > blur + 0.015
