"""NL-PCA as a user calls it."""

import numpy as np
import pytest
from scipy.ndimage import binary_dilation, gaussian_filter

import lowcount
from benchmarks.data import at_peak, draw
from benchmarks.measure import psnr
from lowcount.core.methods.interface import Prepared, Seed
from lowcount.core.methods.nlpca.method import NLPCA
from lowcount.core.methods.observation import Cube, Observation

both = pytest.mark.parametrize("method", ["nlpca", "nlpca-anscombe"])
every_sharing = pytest.mark.parametrize("channels", ["joint", "shared", "independent"])


def denoise(counts, method="nlpca", **options):
    return lowcount.denoise(counts, method, workers=1, **options)


def rms(error):
    return np.sqrt(np.mean(error**2))


def shell(size=96):
    y, x = np.indices((size, size)) / size - 0.5
    return 0.1 + np.exp(-(((np.hypot(y, x) - 0.3) / 0.05) ** 2))


def one_pixel(value, shape=(40, 40)):
    counts = np.zeros(shape)
    counts[..., 17, 23] = value
    return counts


@both
@pytest.mark.parametrize(("peak", "share"), [(0.2, 0.2), (2, 0.2), (50, 0.4)])
def test_the_error_falls(method, peak, share):
    truth = peak * shell()
    counts = draw(truth, 0)
    assert rms(denoise(counts, method) - truth) < share * rms(counts - truth)


@pytest.mark.parametrize(
    "options",
    [
        {"variant": "published"},
        {"patch": 9},
        {"clusters": 3},
        {"rank": 1},
        {"passes": 3},
        {"iterations": 8},
        {"tolerance": 10},
        {"ridge": 10},
        {"divergence": "euclidean"},
        {"sparsity": 1},
        {"binning": 3},
        {"scales": 3},
        {"stride": 3},
        {"seed": 1},
    ],
    ids=str,
)
def test_each_option_changes_the_result_and_still_denoises(options):
    truth = 2 * shell(64)
    counts = draw(truth, 0)
    estimate = denoise(counts, **options)
    assert not np.array_equal(estimate, denoise(counts))
    assert rms(estimate - truth) < 0.45 * rms(counts - truth)


AWKWARD = {
    "zeros": np.zeros((30, 30)),
    "one photon": one_pixel(1),
    "a million in one pixel": one_pixel(1e6),
    "one pixel": np.full((1, 1), 3),
    "one row": draw(np.ones((1, 70)), 0),
    "one column": draw(np.ones((70, 1)), 0),
    "smaller than a patch": draw(np.ones((3, 5)), 0),
    "very bright": draw(np.full((33, 47), 1e9), 0),
    "twelve decades": draw(10 ** np.random.default_rng(0).uniform(-3, 9, (40, 40)), 0),
    "cube of one photon": one_pixel(1, (3, 30, 30)) * [[[0]], [[1]], [[0]]],
    "cube of single pixels": np.arange(5).reshape(5, 1, 1),
    "cube with a bright pixel": one_pixel(1e6, (4, 30, 30)),
}


@both
@pytest.mark.parametrize("variant", ["tuned", "published"])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_counts_are_kept(method, variant, name):
    counts = AWKWARD[name]
    estimate = denoise(counts, method, variant=variant)
    assert estimate.shape == counts.shape
    assert estimate.min() >= 0
    assert estimate.sum(dtype=float) == pytest.approx(counts.sum(), rel=0.01)


@both
def test_bright_pixels_stay_where_they_are(method):
    assert denoise(one_pixel(1e6), method)[17, 23] > 0.98e6
    counts = AWKWARD["very bright"]
    assert np.abs(denoise(counts, method) / 1e9 - 1).max() < 1e-3


@both
def test_a_point_source_keeps_its_flux(method):
    truth = 0.05 + gaussian_filter(one_pixel(300, (64, 64)), 1)
    counts, aperture = draw(truth, 0), np.s_[13:22, 19:28]
    estimate = denoise(counts, method)
    assert estimate[aperture].sum() == pytest.approx(counts[aperture].sum(), rel=0.1)
    assert estimate.max() > 0.6 * truth.max()


@both
@pytest.mark.parametrize("level", [0.3, 20])
def test_flat_sky_is_flat_across_gaps_and_vignetting(method, level):
    exposure = np.tile(np.linspace(0.25, 1, 192), (192, 1))
    exposure[90:96] = exposure[:, 60:63] = exposure[:20] = 0
    exposure[96] *= 0.3
    estimate = denoise(draw(level * exposure, 0), method, exposure=exposure)
    assert not estimate[exposure == 0].any()
    rim = binary_dilation(exposure == 0, iterations=2)
    for region in (rim, np.s_[:, :50], np.s_[:, -50:], np.s_[96]):
        assert estimate[region].sum() == pytest.approx(level * exposure[region].sum(), rel=0.06)


@both
def test_a_known_background_is_not_taken_for_sky(method):
    flux = 2 * shell()
    background = np.zeros_like(flux)
    background[:, ::8] = 6
    estimate = denoise(draw(flux + background, 0), method, background=background)
    assert (estimate >= background).all()
    found, striped = estimate - background, background > 0
    assert found[striped].mean() == pytest.approx(flux[striped].mean(), rel=0.1)
    assert rms(found - flux) < 0.3 * flux.std()


@both
def test_masked_counts_have_no_effect(method):
    counts, mask = draw(shell(48), 0), one_pixel(1, (48, 48)) == 0
    spoilt = counts + one_pixel(1000, (48, 48))
    assert np.array_equal(denoise(spoilt, method, mask=mask), denoise(counts, method, mask=mask))


@both
@pytest.mark.parametrize("seed", range(12))
def test_extreme_maps_and_ranks_give_finite_numbers(method, seed):
    rng = np.random.default_rng(seed)
    shape = (rng.integers(1, 4), 23, 23)
    truth = 10 ** (rng.uniform(-3, 5) + rng.uniform(-6, 3, shape))
    exposure = 10 ** -rng.uniform(0, rng.choice([1, 25]), shape) * (rng.random(shape) > 0.3)
    background = truth * rng.choice([0, 0.5, 3]) * (exposure > 0)
    maps = {"exposure": exposure, "background": background, "background_scale": 1}
    estimate = denoise(rng.poisson(truth), method, rank=int(rng.choice([1, 16])), **maps)
    assert np.isfinite(estimate).all()
    assert (estimate >= background.astype(np.float32)).all()


def two_colours(channels=24):
    """A shell whose left half is soft and whose right half is hard."""
    slope = np.linspace(-0.9, 0.9, channels)[:, None, None]
    return 0.15 * shell(64) * (1 + slope * np.tanh(np.linspace(-3, 3, 64)))


@both
def test_sharing_more_lowers_the_error_of_a_faint_cube(method):
    truth = two_colours()
    counts = draw(truth, 0)
    joint, shared, independent = (
        rms(denoise(counts, method, channels=channels) - truth)
        for channels in ("joint", "shared", "independent")
    )
    assert joint < min(shared, 0.8 * independent)


def test_a_bright_line_stays_in_its_channels():
    truth = np.tile(0.3 * shell(64), (24, 1, 1))
    region = np.s_[28:36, 28:36]
    truth[10:13, *region] += 10
    found = denoise(draw(truth, 0))[:, *region].sum(axis=(1, 2))
    assert found[10:13].sum() > 0.8 * truth[10:13, *region].sum()
    assert np.delete(found, [10, 11, 12]).mean() < 0.05 * found[10:13].mean()


@every_sharing
def test_a_channel_does_not_depend_on_its_block(channels):
    counts = draw(5 * two_colours(5), 0)
    mask = np.ones(counts.shape, bool)
    mask[2] = mask[0, :9] = False
    maps = {"mask": mask, "background": np.full(counts.shape, 0.02), "channels": channels}
    whole = denoise(counts, block_channels=5, **maps)
    assert np.array_equal(lowcount.denoise(counts, "nlpca", block_channels=2, **maps), whole)
    assert not whole[2].any()


def test_notes_hold_the_resolved_defaults():
    cube = Cube.of(Observation(draw(shell(), 0).astype(np.float32)[None]))
    notes = NLPCA.denoise(cube, range(1), Prepared(), NLPCA.options(rank=2), Seed(0)).notes["0"]
    assert (notes["binning"], notes["patch"], notes["rank"]) == ([2, 1], [14, 8], [2, 2])
    assert notes["clusters"][0] > 1


@pytest.mark.parametrize(("peak", "published"), [(0.1, 20.31), (1, 26.79), (4, 29.21)])
def test_saturn_reaches_the_paper(public_data, peak, published):
    truth = at_peak("saturn", peak)
    assert np.mean([psnr(denoise(draw(truth, i)), truth, peak) for i in range(3)]) > published


def test_a_point_source_on_a_faint_sky_leaves_no_lattice():
    y, x = np.indices((160, 160)) - 80
    truth = 0.01 + 100 / (2 * np.pi) * np.exp(-(x**2 + y**2) / 2)
    estimate = denoise(np.random.default_rng(3).poisson(truth), "nlpca")
    around = np.log(estimate[68:92, 86:98]).mean(axis=0)  # patches two bins apart: 4 pixels
    assert abs(np.fft.rfft(around - np.linspace(around[0], around[-1], 12))[3]) / 6 < 0.08


@pytest.mark.parametrize(("sky", "most"), [(0.01, 0.1), (0.1, 0.1), (1, 0.45)])
def test_a_hot_pixel_is_counted_once_and_not_again_in_its_wings(sky, most):
    counts, aperture = draw(sky + one_pixel(100, (96, 96)), 0), np.s_[14:21, 20:27]
    found, seen = ((image - sky)[aperture].sum() for image in (denoise(counts, "nlpca"), counts))
    assert found == pytest.approx(seen, rel=most)
