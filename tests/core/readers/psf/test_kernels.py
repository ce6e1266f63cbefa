import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from tests.core.readers.psf.blurs import (
    PIXEL,
    gaussian,
    kernels,
    misfit,
    moments,
    record,
    sigmas,
)
from tests.core.readers.samples import EDGES, SKY, bounds, image, photons, refusal, table


def on_sky(kernel, scale=1, **cards):
    middle = {"CRPIX1": (kernel.shape[-1] + 1) / 2, "CRPIX2": (kernel.shape[-2] + 1) / 2}
    sizes = {"CDELT1": -PIXEL * scale, "CDELT2": PIXEL * scale}
    return image(kernel, sky=SKY | middle | sizes | cards)


def lopsided():
    return 0.7 * gaussian(1.5, 41) + 0.3 * gaussian(3, 41, (22, 25))


def test_a_kernel_that_fits_is_kept_as_it_is(plane):
    given = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]])
    np.testing.assert_allclose(kernels(plane, given)[0], given / 8, atol=1e-7)


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "tif"])
def test_a_kernel_in_any_format(plane, tmp_path, suffix):
    path, kernel = tmp_path / f"psf.{suffix}", gaussian((1, 2)).astype(np.float32)
    {
        "npy": lambda: np.save(path, kernel),
        "npz": lambda: np.savez(path, other=np.ones((3, 3)), psf=kernel),
        "mat": lambda: scipy.io.savemat(path, {"kernel": kernel}),
        "tif": lambda: tifffile.imwrite(path, kernel),
    }[suffix]()
    assert misfit(kernels(plane, path), (1, 2)) < 1e-3


@pytest.mark.parametrize(
    ("sigma", "size", "centre"),
    [(2, 24, None), (2, 24, 12), (1, 20, None), (2, (40, 61), (12.3, 44.6)), (1.5, 25, 12.25)],
)
def test_a_kernel_is_centred_without_growing_wider(plane, sigma, size, centre):
    found = kernels(plane, 0.8 * gaussian(sigma, size, centre))
    assert found.sum() == pytest.approx(1, abs=2e-6)
    assert np.abs(moments(found)[0]).max() < 2e-3
    assert sigmas(found) == pytest.approx([sigma], rel=0.01)
    assert misfit(found, sigma) < 0.02


def test_what_was_done_is_recorded(plane):
    done = record(plane, 0.8 * gaussian(2, (40, 61), (12.3, 44.6)))
    assert done["shift"] == pytest.approx([14.6, -7.2], abs=1e-3)
    assert done["sum"] == pytest.approx([0.8, 0.8])
    assert done["shape"] == [1, 17, 17]
    assert 0 < done["trimmed"] < 1e-4
    assert done["half_light_radius"][0] == pytest.approx(2 * 1.177, rel=0.02)
    assert "+14.60 in x and -7.20 in y" in " ".join(done["done"])


def test_lopsided_wings_do_not_move_a_kernel(plane):
    assert record(plane, lopsided())["shift"] == [0, 0]
    assert record(plane, np.pad(lopsided(), ((6, 0), (0, 2))))["shift"] == [-1, 3]


def test_noise_does_not_move_the_centre_to_the_brightest_pixel(plane):
    rays = np.random.default_rng(1).poisson(3000 * gaussian(5, 101, (60, 45)))
    assert np.unravel_index(rays.argmax(), rays.shape) != (60, 45)
    assert record(plane, rays)["shift"] == pytest.approx([-5, 10], abs=0.3)


@pytest.mark.parametrize(("scale", "size"), [(0.25, 81), (0.3, 70), (1.6, 15)])
def test_a_kernel_with_other_pixels(plane, save, scale, size):
    assert misfit(kernels(plane, save(on_sky(gaussian(2 / scale, size), scale))), 2) < 0.015


@pytest.mark.parametrize(
    "cards",
    [{"PIXELSCL": 18.0}, {"CDELT1": 18.0, "CDELT2": 18.0, "CUNIT1": "arcsec", "CUNIT2": "arcsec"}],
    ids=["PIXELSCL", "CDELT"],
)
def test_a_pixel_size_without_a_wcs(plane, save, cards):
    assert misfit(kernels(plane, save(image(gaussian(4, 49), sky=cards))), 2) < 2e-3


def test_a_mirrored_or_turned_kernel(plane, save):
    upright = kernels(plane, lopsided())
    mirrored = save(on_sky(lopsided()[:, ::-1], CDELT1=PIXEL))
    np.testing.assert_allclose(kernels(plane, mirrored), upright, atol=1e-7)
    for angle in (90, 30):
        hdu = on_sky(lopsided(), CROTA2=angle)
        there = WCS(hdu.header).pixel_to_world(*(20 + moments(lopsided())[0][::-1]))
        wanted = np.subtract(WCS(on_sky(lopsided()).header).world_to_pixel(there), 20)
        centroid, spread = moments(kernels(plane, save(hdu)))
        np.testing.assert_allclose(centroid, wanted[::-1], atol=0.01)
        assert np.trace(spread) == pytest.approx(np.trace(moments(upright)[1]), rel=0.01)


def test_a_kernel_in_another_frame_is_turned(plane, save):
    place = SkyCoord(SKY["CRVAL1"], SKY["CRVAL2"], unit="deg").galactic
    galactic = {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"}
    hdu = on_sky(lopsided(), **galactic, CRVAL1=place.l.deg, CRVAL2=place.b.deg)
    there = WCS(hdu.header).pixel_to_world(*(20 + moments(lopsided())[0][::-1]))
    wanted = np.subtract(WCS(on_sky(lopsided()).header).world_to_pixel(there), 20)
    np.testing.assert_allclose(moments(kernels(plane, save(hdu)))[0], wanted[::-1], atol=0.01)


def test_pixels_that_cannot_be_compared_are_warned_of(save, caplog):
    bare = save(image(photons((48, 48)), sky={}))
    assert misfit(kernels(bare, save(on_sky(gaussian(2), 0.5))), 2) < 1e-3
    assert "cannot be compared" in caplog.text


@pytest.mark.parametrize("binning", [2, 3])
def test_a_kernel_is_binned_with_the_counts(plane, binning):
    assert misfit(kernels(plane, gaussian(3, 41), bin_pixels=binning), 3 / binning) < 2e-3


def test_a_sharp_core_with_wide_wings_keeps_its_height_when_binned(plane):
    def blur(pixel):
        return sum(gaussian(sigma / pixel, 61) for sigma in (0.5, 1, 2, 4)) / 4

    assert kernels(plane, blur(1), bin_pixels=2).max() == pytest.approx(blur(2).max(), rel=0.04)


def test_kernels_follow_the_channels(cube):
    given = np.array([gaussian(sigma, 41) for sigma in (4, 3, 2, 1)])
    assert sigmas(kernels(cube, given)) == pytest.approx([4, 3, 2, 1], rel=2e-3)
    assert sigmas(kernels(cube, given, channels="1:3")) == pytest.approx([3, 2], rel=2e-3)
    assert sigmas(kernels(cube, given[2:], channels="1:3")) == pytest.approx([2, 1], rel=2e-3)
    by_photons = np.sqrt([(3 * 16 + 9) / 4, (4 + 1) / 2])
    assert sigmas(kernels(cube, given, bin_channels=2)) == pytest.approx(by_photons, rel=2e-3)
    assert kernels(cube, given[0]).ndim == 2


def test_kernels_are_matched_by_energy_and_not_by_position(cube, save):
    given = np.array([gaussian(sigma, 41) for sigma in (1, 2, 3, 4)])
    falling = save(on_sky(given), bounds(EDGES[::-1]))
    assert sigmas(kernels(cube, falling)) == pytest.approx([4, 3, 2, 1], rel=2e-3)

    ends = save(on_sky(given[[3, 0]]), table("ENERGIES", {"Energy": ([1e-3, 16e-3], "MeV")}))
    # For a photon index of 2, the mean of log2(E) over an octave is 1 / ln 2 − 1.
    share = (np.arange(4) + 1 / np.log(2) - 1) / 4
    assert sigmas(kernels(cube, ends)) == pytest.approx(np.sqrt(16 - 15 * share), rel=2e-3)

    assert "does not cover" in refusal(cube, psf=save(on_sky(given), bounds(EDGES * 10)))
    assert "3 planes" in refusal(cube, psf=save(on_sky(given[:3])))


def spoilt(value):
    kernel = gaussian(2)
    kernel[3, 4] = value
    return kernel


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (spoilt(-1e-4), "negative values (-0.0001 at y=3, x=4)"),
        (-gaussian(2), "negative"),
        (spoilt(np.nan), "not finite"),
        (spoilt(np.inf), "not finite"),
        (np.zeros((9, 9)), "is empty"),
        (np.ones((9, 9)), "is flat"),
        (np.fft.ifftshift(gaussian(2)), "on its edge"),
        (gaussian(30, 241), "too wide"),
        (np.array([gaussian(2), 0 * gaussian(2), gaussian(2), gaussian(2)]), "plane 1: is empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_kernel_is_refused_by_name(cube, save, kernel, cause):
    path = save(on_sky(kernel))
    message = refusal(cube, psf=path)
    assert message.startswith(str(path))
    assert cause in message


def test_a_kernel_with_a_wrong_unit_is_refused(plane, save):
    assert "too wide" in refusal(plane, psf=save(on_sky(gaussian(2), 200)))


def test_round_off_is_clipped(plane):
    assert kernels(plane, spoilt(-1e-9)).min() >= 0


def test_the_counts_are_never_taken_for_their_psf(plane, save):
    dataset = save(image(np.rint(1e4 * gaussian(2)), "COUNTS"))
    for path, psf in ((plane, plane), (plane, "own"), (plane, dataset)):
        assert "holds no PSF" in refusal(path, psf=psf)


def test_public_kernels(public_data):
    def files(name):
        return (public_data / f"more/chandra_{name}_{part}.fits.gz" for part in ("img", "psf"))

    for name, total in (("sgra", 0.9909), ("csc", 0.9883)):
        assert record(*files(name))["sum"][0] == pytest.approx(total, abs=1e-4)
    (sgra,), (csc,) = kernels(*files("sgra")), kernels(*files("csc"))
    assert sgra.argmax() == sgra.size // 2
    assert len(csc) < 160
    assert np.abs(moments(csc)[0]).max() < 1
