"""Stacking through `lowcount.read`: grids, maps, event lists, and what is refused."""

import gzip
import json

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import lowcount
from tests.core.readers.samples import image, table, write
from tests.core.stacking.skies import PIXEL, cards, events, members, observe, offsets, total


@pytest.fixture
def files(tmp_path):
    return [observe(tmp_path, "a"), observe(tmp_path, "b", shift=(20.5, -7), turn=30, scale=1.5)]


def maps_of(files):
    return [str(file).replace("_img", "_expmap") for file in files]


def refusal(*arguments, **options):
    with pytest.raises(lowcount.InputError) as caught:
        lowcount.read(*arguments, **options)
    return str(caught.value)


def test_the_grid_covers_all_with_the_finest_pixels(files):
    stack = lowcount.read(files[::-1])
    assert stack.counts.sum() == total(*files)
    assert fits.Header.fromstring(stack.wcs)["CDELT2"] == pytest.approx(PIXEL)
    exposed = sum(fits.getdata(m).sum() * a for m, a in zip(maps_of(files), (1, 2.25), strict=True))
    assert stack.exposure.sum() == pytest.approx(exposed, rel=1e-4)
    assert stack.exposure.units == "s"
    roles = [file["role"] for file in json.loads(stack.attrs["stack"])["inputs"]]
    assert roles == ["counts 1", "exposure 1", "counts 2", "exposure 2"]


def test_the_seed_fixes_every_photon(files):
    first, again, other = (lowcount.read(files, seed=seed).counts for seed in (0, 0, 1))
    assert first.equals(again)
    assert not first.equals(other)
    assert first.equals(lowcount.read(files[::-1]).counts)


def test_a_source_stays_in_its_place(tmp_path):
    def star(x, y):
        return 1e4 * np.exp(-((x - 21.3) ** 2 + (y + 11.6) ** 2) / 8)

    grids = {"a": {}, "b": {"shift": (30.5, 0), "turn": 70}, "c": {"scale": 1.7, "turn": 200}}
    stack = lowcount.read([observe(tmp_path, name, star, **grid) for name, grid in grids.items()])
    net = (stack.counts / stack.exposure).fillna(0).values[0]
    place = [np.average(axis, weights=net) for axis in offsets(stack.wcs, net.shape)]
    assert place == pytest.approx([21.3, -11.6], abs=0.03)


def test_like_cuts_and_says_what_it_left_out(files, tmp_path):
    like = write(tmp_path / "like.fits", image(np.zeros((40, 40)), sky=cards(40, scale=2, turn=5)))
    stack = lowcount.read(files, like=like)
    assert stack.counts.shape == (1, 40, 40)
    assert stack.counts.sum() + json.loads(stack.left_out)["outside the grid"] == total(*files)
    assert stack.counts.sum() / stack.exposure.sum() == pytest.approx(4, rel=0.04)
    write(like, image(np.zeros((40, 40)), sky=cards(40, shift=(900, 0))))
    assert "a_img.fits: lies outside the grid" in refusal(files, like=like)


def test_maps_are_found_or_given_in_order(files, tmp_path):
    found = lowcount.read(files)
    for same in (
        lowcount.read(files, exposure=maps_of(files)),
        lowcount.read([tmp_path]),
        lowcount.read([tmp_path / "*_img.fits"]),
        lowcount.read(sorted(tmp_path.iterdir())),
    ):
        assert same.equals(found)
    assert "no input has an exposure map" in lowcount.read(files, exposure=[]).decisions


def test_one_map_serves_all_and_backgrounds_add_up(tmp_path):
    files = [observe(tmp_path, name) for name in "ab"]
    model = write(tmp_path / "model.fits", image(np.full((96, 96), 0.1), sky=cards()))
    stack = lowcount.read(files, exposure=maps_of(files)[0], background=model)
    np.testing.assert_allclose(stack.background, 0.2 * (stack.exposure > 0), rtol=1e-6)
    np.testing.assert_array_equal(stack.counts[0], sum(map(fits.getdata, files)))


def test_masked_photons_stay_out_of_the_sum(tmp_path):
    files = [observe(tmp_path, name) for name in "ab"]
    kept = np.indices((96, 96))[1] < 40
    write(tmp_path / "b_mask.fits", image(kept.astype(np.uint8), sky=cards()))
    stack = lowcount.read(files)
    first, second = map(fits.getdata, files)
    np.testing.assert_array_equal(stack.counts[0], first + second * kept)
    np.testing.assert_allclose(stack.exposure[0], fits.getdata(maps_of(files)[0]) * (1 + kept))
    assert sum(json.loads(stack.left_out).values()) == second[~kept].sum()


def test_exposures_come_to_one_unit(files):
    seconds = lowcount.read(files).exposure
    with fits.open(maps_of(files)[1], mode="update") as hdus:
        hdus[0].data, hdus[0].header["BUNIT"] = hdus[0].data / 1000, "ks"
    np.testing.assert_allclose(lowcount.read(files).exposure, seconds, rtol=1e-5)
    fits.setval(maps_of(files)[1], "BUNIT", value="cm2 s")
    assert "give weights" in refusal(files)
    assert "units" not in lowcount.read(files, weights="1,1000").exposure.attrs


def test_events_go_straight_to_their_pixels(tmp_path):
    first, own = events(tmp_path / "a.fits", 20_000, LIVETIME=100.0)
    second, other = events(tmp_path / "b.fits", 60_000, shift=(35, 9), seed=1, LIVETIME=300.0)
    like = write(tmp_path / "like.fits", image(np.zeros((200, 200)), sky=cards(200, turn=12)))
    for options in ({"like": like}, {"pixel_size": "10 arcsec"}):
        stack = lowcount.read([first, second], energy_edges="1,4,8 keV", **options)
        ra, dec, energy = np.concatenate([own, other], axis=1)
        x, y = WCS(fits.Header.fromstring(stack.wcs)).world_to_pixel_values(ra, dec)
        bins = [[1, 4, 8], *(np.arange(n + 1) - 0.5 for n in stack.counts.shape[1:])]
        np.testing.assert_array_equal(stack.counts, np.histogramdd((energy, y, x), bins)[0])
        assert set(np.unique(stack.exposure)) == {0, 100, 300, 400}


def test_event_lists_share_their_default_bins(tmp_path):
    files = [events(tmp_path / f"{n}.fits", 3000 * n, seed=n, top=4 + n)[0] for n in (1, 2)]
    stack = lowcount.read(files, pixel_size="20 arcsec")
    assert stack.counts.sum() + sum(json.loads(stack.left_out).values()) == 9000
    assert stack.counts.sum() > 8950


def test_events_take_the_channels_of_a_cube(tmp_path):
    cube = observe(tmp_path, "a", gain=[1, 1])
    path, (_, _, energy) = events(tmp_path / "b.fits", 5000)
    stack = lowcount.read([path, cube], exposure=[], weights=1)
    assert stack.energy_max.values.tolist() == [2, 3]
    assert members(stack, "counts") == [(energy < 3).sum(), total(cube)]


def test_events_in_whole_pixels_leave_no_moire(tmp_path):
    rng, keys = (
        np.random.default_rng(0),
        {"CTYPE": "TCTYP", "CRVAL": "TCRVL", "CRPIX": "TCRPX", "CDELT": "TCDLT"},
    )
    wcs = {keys[k[:-1]] + k[-1]: v for k, v in cards(80, scale=0.9).items() if k[:-1] in keys}
    x, y = rng.integers(1, 81, (2, 300_000)).astype(np.int16)
    path = write(tmp_path / "a.fits", table("EVENTS", {"X": x, "Y": y}, **wcs))
    like = write(tmp_path / "like.fits", image(np.zeros((50, 50)), sky=cards(50, turn=8)))
    counts = lowcount.read([path], like=like).counts
    assert counts.var() / counts.mean() == pytest.approx(1, abs=0.1)


def test_the_same_photons_are_refused(files, tmp_path):
    assert "a_img.fits: is given twice" in refusal([*files, files[0]])
    (tmp_path / "copy.fits.gz").write_bytes(gzip.compress(files[0].read_bytes()))
    assert "has the counts of" in refusal([*files, tmp_path / "copy.fits.gz"], exposure=[])


def test_other_bands_are_refused(tmp_path):
    soft = observe(tmp_path, "a", gain=[1, 1])
    hard = observe(tmp_path, "b", gain=[1, 1], edges=np.array([2.0, 4, 8]))
    assert "from 2 to 8 keV" in refusal([soft, hard])
    assert "1 channel of no stated energy" in refusal([soft, observe(tmp_path, "c")])
    cuts = {"d": "500:2000", "e": "501:2000", "f": "2000:7000"}
    images = [observe(tmp_path, n, header={"DSTYP1": "PI", "DSVAL1": v}) for n, v in cuts.items()]
    assert lowcount.read(images[:2]).counts.sum() == total(*images[:2])
    assert "f_img.fits: holds PI 2000 to 7000" in refusal(images)


def test_other_faults_are_named(files, tmp_path):
    np.save(tmp_path / "bare.npy", np.ones((8, 8), int))
    assert "bare.npy: has no WCS" in refusal([files[0], tmp_path / "bare.npy"])
    assert "1 maps are given for 2 inputs" in refusal(files, exposure=maps_of(files)[:1])
    assert "3 numbers for 2 inputs" in refusal(files, weights=[1, 2, 3])
    assert "above 0" in refusal(files, weights=[1, 0])
    assert "no input" in refusal([])
    np.save(tmp_path / "sphere.npy", np.ones(12 * 16**2, int))
    assert "cannot be stacked" in refusal([tmp_path / "sphere.npy"], ordering="ring", frame="icrs")
    assert "no such file" in refusal([files[0], tmp_path / "gone.fits"]).lower()
    assert "for a list" in refusal(files[0], weights=2)
    assert "over max_pixels" in refusal(files, max_pixels=10_000)
    far = write(
        tmp_path / "far.fits", image(np.ones((8, 8), np.int16), sky=cards(8) | {"CRVAL1": 330})
    )
    assert "too far apart" in refusal([files[0], far], exposure=[])
    (tmp_path / "b_expmap.fits").unlink()
    assert "b_img.fits: has no exposure map, and" in refusal(files)


def test_a_stack_is_denoised_as_any_observation(files):
    stack = lowcount.read(files)
    result = lowcount.estimate(stack, "nlmpf", search=5, patch=3)
    assert result.wcs == stack.wcs
    assert len(json.loads(result.provenance)["stack"]["members"]) == 2
    assert lowcount.estimate(files, "nlmpf", search=5, patch=3).flux.equals(result.flux)
    np.testing.assert_array_equal(
        lowcount.denoise(stack, "nlmpf", search=5, patch=3), result.intensity
    )
    assert np.nanmedian(result.flux) == pytest.approx(1, abs=0.1)


def test_abell_907(public_data):
    stack = lowcount.read(sorted((public_data / "a907").glob("*_img.fits.gz")))
    assert stack.counts.where(stack.exposure > 0).sum() == 184_619
    weights = np.reshape(members(stack, "weight"), (3, 3))
    assert (np.abs(weights[:, :2] - 1) < 0.1).all()
    assert (np.abs(weights[:, 2] - 3.3) < 0.5).all()  # the ratio of the effective areas
