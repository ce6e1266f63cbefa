import numpy as np
import pytest
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from lowcount.core.readers.maps import resampling
from tests.core.readers.samples import SKY, image, photons, pixel_events, read, refusal

COUNTS = photons((24, 36))


def grid(shape, size=0.01, **cards):
    centre = {"CRPIX1": (shape[1] + 1) / 2, "CRPIX2": (shape[0] + 1) / 2}
    return SKY | centre | {"CDELT1": -size, "CDELT2": size} | cards


def places(shape, sky):
    return WCS(sky).pixel_to_world(*np.indices(shape)[::-1]).icrs


def slope(where):
    return 10 + 9 * (where.ra.deg - 83.6) + 5 * (where.dec.deg - 22)


GALACTIC = {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CRVAL1": 184.553, "CRVAL2": -5.818}
OTHERS = {
    "coarser": ((20, 20), grid((20, 20), 0.05)),
    "finer": ((200, 200), grid((200, 200), 0.0037)),
    "shifted": ((40, 50), grid((40, 50), CRPIX1=25.2)),
    "turned": ((70, 70), grid((70, 70), CROTA2=33.0)),
    "mirrored": ((40, 50), grid((40, 50), CDELT1=0.013)),
    "galactic": ((50, 50), grid((50, 50), 0.02, **GALACTIC)),
}


@pytest.fixture(autouse=True)
def _many_blocks(monkeypatch):
    monkeypatch.setattr(resampling, "_BLOCK", 20)


@pytest.fixture
def counts(save):
    return save(image(COUNTS, sky=grid(COUNTS.shape)))


@pytest.mark.parametrize("kind", OTHERS)
def test_a_smooth_map_keeps_its_values(counts, save, kind):
    shape, sky = OTHERS[kind]
    other = save(image(slope(places(shape, sky)), sky=sky))
    found = read(counts, exposure=other, background=other)
    expected = slope(places(COUNTS.shape, grid(COUNTS.shape)))
    assert_array_equal(found.counts[0], COUNTS)
    assert_allclose(found.exposure[0], expected, 1e-3)
    area = 0.01**2 / abs(sky["CDELT1"] * sky["CDELT2"])
    assert_allclose(found.background[0], expected * area, 0.04)
    assert found.why.count("resampled") == 2
    assert "mask" not in found.layers


@pytest.mark.parametrize("kind", OTHERS)
def test_a_background_conserves_its_counts(counts, save, kind):
    shape, sky = OTHERS[kind]
    spikes = np.zeros(shape)
    spikes[shape[0] // 2, shape[1] // 2 - 1 : shape[1] // 2 + 1] = 700, 300
    found = read(counts, background=save(image(spikes, sky=sky)))
    assert found.background.sum() == pytest.approx(1000, 1e-5)
    assert (found.background == 0).mean() > 0.8


def test_a_map_that_is_one_pixel_wider_is_cut(counts, save):
    wider = photons((25, 37), seed=1) * 1.5
    other = save(image(wider, sky=grid(COUNTS.shape, CRPIX1=19.5001)))
    found = read(counts, exposure=other, background=other, mask=other)
    assert_allclose(found.exposure[0], wider[:24, 1:], 1e-6)
    assert_allclose(found.background[0], wider[:24, 1:], 1e-6)
    assert_array_equal(found.mask[0], wider[:24, 1:] > 0)


def test_gaps_stay_where_they_are(counts, save):
    coarse = np.minimum(photons((8, 12), seed=2), 1) * 5.0
    other = save(image(coarse, sky=grid((8, 12), 0.03)))
    expected = np.kron(coarse, np.ones((3, 3)))
    assert_allclose(read(counts, exposure=other).exposure[0], expected, 1e-6)
    assert_array_equal(read(counts, mask=other).mask[0], expected > 0)
    assert_array_equal(read(counts, exclude=other).mask[0], expected == 0)
    fine = np.ones((48, 72))
    fine[5, 9] = 0
    found = read(counts, mask=save(image(fine, sky=grid((48, 72), 0.005))))
    assert np.argwhere(~found.mask[0]).tolist() == [[2, 4]]


def test_what_a_map_does_not_reach_is_masked(counts, save):
    half = save(image(np.ones((24, 18)), sky=grid(COUNTS.shape)))
    found = read(counts, exposure=half)
    assert_array_equal(found.mask[0], np.indices(COUNTS.shape)[1] < 18)
    assert "does not reach 432 pixels" in found.why
    assert_array_equal(read(counts, exclude=half).mask, ~found.mask)
    elsewhere = save(image(np.ones((24, 36)), sky=grid(COUNTS.shape, CRVAL1=263.0)))
    assert refusal(counts, exposure=elsewhere).count("pixels of") == 2
    assert "no coordinates" in refusal(counts, exposure=save(image(np.ones((9, 9)), sky={})))
    assert "never resampled" in refusal(counts, like=half)


@pytest.mark.parametrize("first", [180.5, 0.5])
@pytest.mark.parametrize("lon", [0.0, 180.0])
def test_across_the_seam_of_an_all_sky_map(save, lon, first):
    sky = grid((180, 360), 1.0, CTYPE1="RA---CAR", CTYPE2="DEC--CAR", CRVAL1=0.0, CRVAL2=0.0)
    per_square_degree = np.cos(np.radians(np.arange(180) - 89.5))[:, None] * np.ones(360)
    whole = save(image(per_square_degree, sky=sky | {"CRPIX1": first}))
    counts = save(image(COUNTS, sky=grid(COUNTS.shape, 0.1, CRVAL1=lon, CRPIX1=18.2)))
    found = read(counts, exposure=whole, background=whole)
    assert_allclose(found.background, 0.01, 0.01)
    assert_allclose(found.exposure, np.cos(np.radians(22)), 0.01)


def test_events_on_a_grid_of_their_own(save):
    events = save(pixel_events([3, 5, 7], [4, 4, 5]))
    shape, sky = OTHERS["coarser"]
    exposure = save(image(slope(places(shape, sky)), sky=sky))
    found = read(events, exposure=exposure, center="83.6,22", width="6 arcmin")
    where = found.sky.pixel_to_world(*np.indices(found.shape[1:])[::-1])
    assert_allclose(found.exposure[0], slope(where), 1e-4)
    assert found.counts.sum() == 3
