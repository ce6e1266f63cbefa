import numpy as np
import pytest
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from lowcount.core.readers import selection
from lowcount.core.readers.grid import raster
from tests.core.readers.samples import (
    EDGES,
    SKY,
    bounds,
    image,
    photons,
    read,
    refusal,
    same_sky,
    table,
    write,
)

CUBE = photons()
PLANE = np.random.default_rng(1).uniform(1, 2, (8, 10))


@pytest.fixture(autouse=True)
def _many_strips(monkeypatch):
    monkeypatch.setattr(raster, "STRIP", 30)
    monkeypatch.setattr(selection, "STRIP", 30)


@pytest.fixture
def counts(tmp_path):
    return write(tmp_path / "counts.fits", image(CUBE), bounds())


def squares(cube, side):
    channels, height, width = cube.shape
    return cube.reshape(channels, height // side, side, width // side, side).sum(axis=(2, 4))


def test_one_plane_serves_all_channels(counts, save):
    exposure = np.where(CUBE[0] == 0, np.nan, PLANE)
    found = read(counts, exposure=save(image(exposure, BUNIT="cm**2 sec")))
    assert_allclose(found.exposure, np.nan_to_num(exposure)[None], 1e-6)
    assert_array_equal(found.mask, CUBE[:1] != 0)
    assert_array_equal(found.counts, CUBE)
    assert found.exposure_unit == "cm2 s"


@pytest.mark.parametrize(
    "tables", [[], [table("ENERGIES", {"Energy": EDGES / 1000})], [bounds()]], ids=len
)
def test_planes_at_the_edges_are_interpolated(counts, save, tables):
    exposure = save(image(PLANE * np.arange(5)[:, None, None]), *tables)
    expected = PLANE * (np.arange(4) + 0.5)[:, None, None]
    assert_allclose(read(counts, exposure=exposure).exposure, expected, 1e-5)


def test_an_exposure_on_other_energies(counts, save):
    edges = np.geomspace(0.3, 50, 8)
    planes = PLANE * np.log(100 * edges[1:] * edges[:-1])[:, None, None]
    found = read(counts, exposure=save(image(planes), bounds(edges)))
    assert_allclose(
        found.exposure, PLANE * np.log(100 * EDGES[1:] * EDGES[:-1])[:, None, None], 1e-5
    )
    assert "does not fit" in refusal(counts, exposure=save(image(planes), bounds(edges * 9)))
    assert "does not fit" in refusal(counts, background=save(image(planes), bounds(edges)))
    assert "7 planes" in refusal(counts, exposure=save(image(planes)))


def test_a_finer_background_is_added_up(counts, save):
    planes = np.random.default_rng(2).random((8, 8, 10))
    found = read(counts, background=save(image(planes), bounds(np.geomspace(1, 16, 9))))
    assert_allclose(found.background, planes[::2] + planes[1::2], 1e-6)


def test_the_same_grid_in_other_words(counts, save):
    same = image(PLANE, CDELT1=-0.0100000001, RADESYS="FK5", EQUINOX=2000.0)
    assert "exposure" in read(counts, exposure=save(same)).layers


def test_maps_with_wrong_values(counts, save):
    assert "negative" in refusal(counts, exposure=save(image(-PLANE)))
    assert "expected counts" in refusal(counts, background=save(image(PLANE, BUNIT="count/s")))


def test_a_gammapy_dataset_brings_its_maps(save):
    maps = {
        "COUNTS": CUBE * 1.0,
        "EXPOSURE": CUBE + 1.0,
        "BACKGROUND": CUBE / 4,
        "MASK_SAFE": CUBE % 2,
    }
    hdus = [image(data, name, BANDSHDU=f"{name}_BANDS") for name, data in maps.items()]
    hdus += [bounds(name=f"{name}_BANDS") for name in maps]
    path = save(*hdus, image(np.ones((3, 9, 1, 2)), "PSF"))
    found = read(path)
    for layer, expected in zip(found.layers.values(), maps.values(), strict=True):
        assert_array_equal(layer, expected)
    assert_array_equal(read(path, exposure=f"{path}[BACKGROUND]").exposure, CUBE / 4)
    assert_array_equal(read(save(image(CUBE)), exposure=path).exposure, CUBE + 1)


def test_maps_follow_every_selection(counts, save):
    options = {"channels": "1:4", "bin_channels": 2, "crop": "1:10,2:6", "bin_pixels": 2}
    found = read(counts, exposure=save(image(CUBE + 1)), background=save(image(PLANE)), **options)

    def reduced(cube):
        return squares(np.stack([cube[1] + cube[2], cube[3]])[:, 2:6, 1:9], 2)

    assert_array_equal(found.counts, reduced(CUBE))
    kept = np.s_[:, 2:6, 1:9]
    fluxes = (CUBE - PLANE)[kept].sum(axis=(1, 2)) / (CUBE + 1)[kept].sum(axis=(1, 2))
    weights = np.array([0, *fluxes[1:3] / fluxes[1:3].sum(), 1])[:, None, None]
    assert_allclose(found.exposure, reduced((CUBE + 1) * weights) / 4, 1e-6)
    assert_allclose(found.background, reduced(np.stack([PLANE] * 4)), 1e-6)
    assert found.axis["energy_max"].tolist() == [8, 16]
    assert sum(found.left_out.values()) == CUBE.sum() - found.counts.sum()
    assert same_sky(found.sky, WCS(SKY), ([0, 3], [0, 1]), ([1.5, 7.5], [2.5, 4.5]))


@pytest.mark.parametrize("option", [{"bin_channels": 2}, {"energy_edges": "1,4"}])
def test_the_flux_of_a_band_is_the_sum_of_the_fluxes(save, option):
    exposure, fluxes = np.array([1, 10.0])[:, None, None], np.array([20, 2])[:, None, None]
    counts = save(image(exposure * fluxes * np.ones((8, 10))), bounds(EDGES[:3]))
    found = read(counts, exposure=save(image(exposure * np.ones((8, 10)))), **option)
    assert_allclose(found.counts / found.exposure, 22, 1e-6)


def test_round_off_below_zero_is_zero(counts, save):
    background = PLANE / 30
    background[0, :2], background[7] = (-4e-20, -2e-6), 0
    found = read(counts, background=save(image(background)))
    assert_allclose(found.background[0], np.maximum(background, 0), 1e-6)
    background[0, 0] = -1e-3
    assert "negative" in refusal(counts, background=save(image(background)))


def test_a_map_to_exclude(counts, save):
    mask = save(image((CUBE[1] > 0) * 1))
    assert_array_equal(read(counts, exclude=save(image(CUBE[0]))).mask[0], CUBE[0] == 0)
    both = read(counts, exclude=save(image(CUBE[0])), mask=mask)
    assert_array_equal(both.mask[0], (CUBE[0] == 0) & (CUBE[1] > 0))
    assert [file.role for file in both.inputs] == ["counts", "mask", "exclude"]


@pytest.mark.parametrize(
    ("cards", "doubt"),
    [
        ({"INSTRUME": "EMOS2"}, "another camera"),
        ({"TELESCOP": "SWIFT"}, "another camera"),
        ({"OBS_ID": "0201901401"}, "another observation"),
        ({"DATE-OBS": "2009-01-01", "DATE-END": "2009-01-02"}, "another observation"),
        ({"OBS_ID": 404910601, "INSTRUME": "MOS1"}, None),
        ({"OBS_ID": "Merged", "TELESCOP": "unknown"}, None),
    ],
)
def test_an_exposure_of_other_data_is_warned_of(save, cards, doubt):
    own = {"TELESCOP": "XMM", "INSTRUME": "EMOS1", "OBS_ID": "0404910601"}
    own |= {"DATE-OBS": "2006-05-27T09:58:06", "DATE-END": "2006-05-27T14:00:00"}
    why = read(save(image(CUBE, **own)), exposure=save(image(PLANE, **own | cards))).why
    assert doubt in why if doubt else "Warning" not in why


def test_a_flat_sky_stays_flat_when_bins_are_partly_masked(save):
    mask = np.random.default_rng(3).random((8, 10)) < 0.5
    path = save(image(np.where(mask, 5, 900) * np.ones((2, 1, 1))))
    found = read(path, mask=save(image(mask * 1)), bin_pixels=2)
    assert_array_equal(found.counts, np.repeat(20 * found.exposure, 2, axis=0))
    assert_array_equal(found.mask, found.exposure > 0)
    assert sum(found.left_out.values()) == 2 * 900 * (~mask).sum()


def test_energy_edges_regroup_or_label_a_cube(counts, save):
    found = read(counts, energy_edges="2,8,16")
    assert_array_equal(found.counts, [CUBE[1] + CUBE[2], CUBE[3]])
    assert "1, 2, 4, 8, 16 keV" in refusal(counts, energy_edges="2,7")
    assert read(save(image(CUBE)), energy_edges="lin:0:4:4").axis["energy_max"].tolist() == [
        1,
        2,
        3,
        4,
    ]


@pytest.mark.parametrize(
    "option", [{"channels": "2:9"}, {"crop": "10:,:"}, {"bin_pixels": 9}, {"pixel_size": "1 deg"}]
)
def test_selections_that_do_not_fit(counts, option):
    assert next(iter(option)) in refusal(counts, **option)
