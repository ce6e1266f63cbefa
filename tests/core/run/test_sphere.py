"""HEALPix from the file to the result and its products."""

import re

import healpy
import numpy as np
import pytest
import xarray
from astropy.io import fits
from gammapy.datasets import MapDataset
from gammapy.maps import Map
from numpy.testing import assert_allclose, assert_array_equal

import lowcount
from lowcount.cli import main
from lowcount.core.base.errors import InputError
from lowcount.core.products.views import view_of
from lowcount.core.run.start import start
from lowcount.core.run.work import pending, perform
from tests.core.readers.healpix.test_healpix import CELLS, NESTED, NSIDE, RING, skymap
from tests.core.readers.samples import EDGES, bounds, write
from tests.scenes import QUICK, opened, request_for, run

METHOD = {"method": QUICK["method"], **QUICK["options"]}
MAPS = {
    "exposure": np.linspace(1, 2, CELLS),
    "background": np.full((4, CELLS), 0.5),
    "mask": np.arange(CELLS) > 300,
}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    maps = [skymap(values, name.upper()) for name, values in MAPS.items()]
    counts = skymap(RING, "COUNTS", ORDERING="RING")
    return write(tmp_path_factory.mktemp("sphere") / "sky.fits", counts, *maps, bounds())


@pytest.fixture(scope="module")
def stored(source):
    """A run that is interrupted, and resumed."""
    out, settings = source.with_name("out.zarr"), {"validation": True, "errors": 1}
    begun = start(request_for(source, out, **settings))
    for step in [step for stage in pending(begun) for step in stage.steps][:30]:
        perform(begun, step)
    run(source, out, **settings)
    return out


def test_the_store_holds_what_the_functions_give(source, stored):
    result = opened(stored)
    assert (result.flux.dims, result.exposure.dims) == (("channel", "cell"), ("cell",))
    assert (result.attrs["lowcount_format"], result.attrs["frame"]) == (2, "galactic")
    assert_array_equal(result.cell_ids, np.arange(CELLS))
    assert_array_equal(result.counts, NESTED)
    assert (result.flux.isnull() == ~result.mask).all()
    assert ((result.error > 0) == result.mask).all()
    assert_allclose(result.counts_out, result.counts_in, rtol=0.02)
    assert_allclose(result.heldout_counts, 0.2 * result.counts_in, rtol=0.1)
    for data in (source, lowcount.read(source), lowcount.read(stored)):
        again = lowcount.estimate(data, **METHOD)
        xarray.testing.assert_equal(again.flux, result.flux)
        assert again.attrs["frame"] == "galactic"
    assert_array_equal(
        lowcount.denoise(NESTED, ordering="nested", **METHOD, **MAPS), result.intensity
    )


def test_arrays_come_back_in_their_own_order():
    nested = lowcount.denoise(NESTED, ordering="nested", **METHOD)
    ring = nested[:, healpy.ring2nest(NSIDE, np.arange(CELLS))]
    assert_array_equal(lowcount.denoise(RING, ordering="ring", **METHOD), ring)
    grid = {"grid_name": "healpix", "level": 4, "indexing_scheme": "ring"}
    coordinates = {"cell_ids": ("n", np.arange(CELLS), grid), "band": [5, 6, 7, 8]}
    labelled = xarray.DataArray(RING.T, coordinates, ("n", "band"))
    assert_array_equal(lowcount.denoise(labelled, **METHOD).T, ring)
    assert_array_equal(lowcount.estimate(labelled, **METHOD).band, [5, 6, 7, 8])
    part = lowcount.estimate(labelled[:500, 0], **METHOD)
    assert (part.mask.sum(), part.counts.sum()) == (500, RING[0, :500].sum())


def test_refusals(source):
    for function in (lowcount.denoise, lowcount.estimate):
        with pytest.raises(InputError, match='ordering="ring"'):
            function(RING[0])
    with pytest.raises(InputError, match="no HEALPix map"):
        lowcount.denoise(RING[0, 1:], ordering="ring")
    with pytest.raises(InputError, match="fill does not work"):
        lowcount.estimate(source, fill=True)
    with pytest.raises(InputError, match="order of a bare array"):
        lowcount.estimate(source, mask=MAPS["mask"])


def test_the_scale_of_the_background_is_fitted_beside_a_source():
    truth = np.full(12 * 32**2, 4.0)
    truth[healpy.query_disc(32, [1, 0, 0], 0.3, nest=True)] += 10
    counts = np.random.default_rng(0).poisson(truth)
    with pytest.warns(UserWarning, match="scaled down"):
        result = lowcount.estimate(counts, ordering="nested", background=5.0, **METHOD)
    assert result.background_scale.item() == pytest.approx(0.8, abs=0.015)


@pytest.mark.parametrize("method", ["auto", "nlpca", "nlpca-anscombe", "msvst", "nlmpf", "apc"])
def test_every_method_keeps_sources_on_edges_and_corners(method):
    from benchmarks.healpix import kept_shares

    shares = kept_shares(method, nside=32, photons=1000, draws=1)
    assert shares["middle of a face"] > 0.7
    assert list(shares.values()) == pytest.approx(
        [shares["middle of a face"]] * len(shares), abs=0.12
    )


def test_healpy_and_gammapy_read_the_export(stored, tmp_path):
    result, file = opened(stored), tmp_path / "out.fits"
    assert main(["export", str(stored), str(file)]) == 0
    assert_array_equal(healpy.read_map(file, None, nest=True), result.intensity)
    assert_array_equal(healpy.read_map(file, None, hdu="COUNTS"), RING)
    intensity, dataset = Map.read(file), MapDataset.read(file)
    assert_array_equal(intensity.data, result.intensity)
    assert (intensity.geom.frame, intensity.geom.nest) == ("galactic", True)
    assert_allclose(intensity.geom.axes["energy"].edges.value, EDGES)
    assert_array_equal(dataset.mask_safe.data[2], MAPS["mask"])
    assert_allclose(dataset.exposure.data[1], MAPS["exposure"], 1e-6)
    with fits.open(file, checksum=True) as hdus:
        hdus.verify("exception")
    for name, values in lowcount.read(file).items():
        assert (values == result[name]).all()


def test_one_map_from_the_command_line_to_fits(tmp_path, capsys):
    np.save(tmp_path / "a.npy", RING[0])
    command = ["denoise", str(tmp_path / "a.npy"), str(out := tmp_path / "out.fits"), "--direct"]
    command += ["--method", "msvst", "--ordering", "ring"]
    assert main(command) == main(command) == 0
    assert "Already done" in capsys.readouterr().err
    assert_array_equal(healpy.read_map(out, hdu="COUNTS"), RING[0])
    assert_array_equal(Map.read(out, hdu="COUNTS").data, NESTED[0])


def test_the_other_commands(stored, tmp_path, capsys):
    assert main(["verify", str(stored)]) == main(["inspect", str(stored)]) == 0
    assert "4 × 3072 (channel, cell)" in capsys.readouterr().out
    assert main(["report", str(stored), str(tmp_path / "page.html")]) == 0
    assert re.search(r"4 × 3072 \(channel, cell\)", (tmp_path / "page.html").read_text())


@pytest.mark.parametrize("nside", [16, 256])
def test_the_picture_has_each_cell_in_its_place_and_rings_a_fault_on_a_corner(stored, nside):
    cell = healpy.ang2pix(nside, 90.1, 41.5, nest=True, lonlat=True)
    intensity = np.ones((1, 12 * nside**2))
    counts = np.random.default_rng(0).poisson(intensity)
    counts[0, cell] += 100
    grid = opened(stored).cell_ids.attrs | {"level": nside.bit_length() - 1}
    result = xarray.Dataset(
        {"counts": (("channel", "cell"), counts), "intensity": (("channel", "cell"), intensity)},
        {"cell_ids": ("cell", np.arange(counts.size), grid)},
    )
    figure, view = lowcount.plot(result), view_of(result)
    figure.savefig(stored.with_name("plot.png"))
    picture = figure.axes[0].images[0].get_array()
    y, x = np.argwhere(picture == picture.max()).mean(axis=0)
    (ring,) = (line for axes in figure.axes for line in axes.lines)
    for place in ((x, y), ring.get_xydata()[0]):
        assert_allclose(
            view.wcs.pixel_to_world_values(*place), (90.1, 41.5), atol=60 / min(nside, 64)
        )
    shown = np.unique(view.picture(view.reduced(np.arange(counts.size))))
    assert len(shown) > 0.999 * counts.size / view.factor**2
