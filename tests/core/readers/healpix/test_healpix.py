import healpy
import numpy as np
import pytest
import xarray
from astropy.io import fits
from gammapy.maps import HpxGeom, Map, MapAxis
from numpy.testing import assert_allclose, assert_array_equal

import lowcount
from lowcount.core.readers.fits import table as tables
from tests.core.readers.samples import EDGES, bounds, image, photons, refusal, table, write

NSIDE, CELLS = 16, 3072
RING = photons((4, CELLS))
NESTED = RING[:, healpy.nest2ring(NSIDE, np.arange(CELLS))]
CARDS = {"PIXTYPE": "HEALPIX", "NSIDE": NSIDE, "ORDERING": "NESTED", "COORDSYS": "GAL"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sky.fits"


def skymap(values, name="SKYMAP", stem="CHANNEL", listed=None, **cards):
    columns = {f"{stem}{at + 1}": plane for at, plane in enumerate(np.atleast_2d(values))}
    cards = {key: value for key, value in (CARDS | cards).items() if value is not None}
    return table(name, ({} if listed is None else {"PIX": np.array(listed)}) | columns, **cards)


@pytest.mark.parametrize("ordering", ["RING", "NESTED"])
def test_fermis_cube_in_pieces(path, ordering, monkeypatch):
    monkeypatch.setattr(tables, "_MOST_ROWS", 700)
    hdu = skymap(RING if ordering == "RING" else NESTED, ORDERING=ordering, COORDSYS="EQU")
    found = lowcount.read(write(path, hdu, bounds()))
    assert (found.counts.dims, found.attrs["frame"]) == (("channel", "cell"), "icrs")
    assert found.cell_ids.attrs == {"grid_name": "healpix", "level": 4, "indexing_scheme": "nested"}
    assert_array_equal(found.counts, NESTED)
    assert_array_equal(found.energy_max, EDGES[1:])
    assert "mask" not in found


@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_healpys_map_is_masked_where_unseen(path, partial, dtype):
    healpy.write_map(
        path,
        np.where(RING[1] > 0, RING[0], healpy.UNSEEN),
        dtype=dtype,
        partial=partial,
        overwrite=True,
    )
    found = lowcount.read(path).isel(channel=0)
    assert_array_equal(found.mask, NESTED[1] > 0)
    assert_array_equal(found.counts, NESTED[0] * (NESTED[1] > 0))
    assert "frame" not in found.attrs


def test_columns_are_channels_unless_they_name_their_roles(path):
    healpy.write_map(path, RING[:2], column_names=["SOFT", "HARD"], overwrite=True)
    assert_array_equal(lowcount.read(path).counts, NESTED[:2])
    assert_array_equal(lowcount.read(f"{path}[HARD]").counts, NESTED[1:2])
    healpy.write_map(path, RING[:2], column_names=["EXPOSURE", "COUNTS"], overwrite=True)
    found = lowcount.read(path).isel(channel=0)
    assert_array_equal([found.exposure, found.counts], NESTED[:2])


@pytest.mark.parametrize("nest", [False, True])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("region", [None, "DISK(110.,75.,20.)", "HPX_PIXEL(RING,2,17)"])
def test_gadfs_schemes(path, nest, sparse, region):
    axis = MapAxis.from_energy_edges(EDGES, unit="keV")
    geom = HpxGeom.create(nside=NSIDE, nest=nest, frame="galactic", region=region, axes=[axis])
    listed = geom.get_idx()[0][0]
    Map.from_geom(geom, data=(NESTED if nest else RING)[:, listed].astype(float)).write(
        path, overwrite=True, sparse=sparse
    )
    inside = np.isin(np.arange(CELLS), listed if nest else healpy.ring2nest(NSIDE, listed))
    found = lowcount.read(path)
    assert_array_equal(found.counts, NESTED * inside)
    assert (found.get("mask", True) == inside).all()
    assert_allclose(found.energy_min, EDGES[:-1])


def test_a_run_of_cells(path):
    found = lowcount.read(write(path, skymap(NESTED[0, 10:20], FIRSTPIX=10, LASTPIX=19)))
    assert_array_equal(found.counts[0, found.mask[0]], NESTED[0, 10:20])
    assert found.mask[0, 10:20].all()


@pytest.mark.parametrize(
    ("hdu", "cause"),
    [
        (skymap(NESTED, ORDERING=None), "--ordering"),
        (skymap(NESTED, ORDERING="NUNIQ"), "only RING and NESTED"),
        (skymap(NESTED, NSIDE=12), "powers of 2"),
        (skymap(NESTED, NSIDE=8), "3,072 cells"),
        (skymap([1], listed=[0], NSIDE=1 << 20), "max_pixels"),
        (skymap([1, 2], listed=[5, 5]), "cell 5 twice"),
        (skymap([1, 2], listed=[5, CELLS]), "does not have"),
        (skymap([1, 2], listed=[0, 1], INDXSCHM="LOCAL"), "INDXSCHM"),
        (skymap([[1, 2], [1, 0.5]], listed=[3, 2900]), "channel 1, NESTED cell 2900"),
    ],
)
def test_bad_tables(path, hdu, cause):
    assert cause in refusal(write(path, hdu))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"crop": "0:4,0:4"}, "crop does not work"),
        ({"bin_pixels": 3}, "must divide"),
        ({"ordering": "ring"}, "says that its ordering is nested"),
        ({"frame": "icrs"}, "says that its frame is galactic"),
        ({"mask": "a.reg"}, "regions are not drawn"),
        ({"exposure": "flat.fits"}, "exposure is on a flat grid"),
        ({"exposure": "turned.fits"}, "frame of the exposure is icrs"),
        ({"like": "turned.fits"}, "like cannot"),
    ],
)
def test_what_cannot_go_with_healpix(path, options, cause, monkeypatch):
    monkeypatch.chdir(path.parent)
    (path.parent / "a.reg").write_text("galactic\ncircle(0,0,5)\n")
    write("flat.fits", image(np.ones((12 * NSIDE, NSIDE))))
    write("turned.fits", skymap(NESTED, COORDSYS="CEL"))
    assert cause in refusal(write(path, skymap(NESTED)), **options)
    assert "exposure is on HEALPix" in refusal("flat.fits", exposure=path)


@pytest.mark.parametrize("nside", [4, 16, 32])
def test_maps_at_any_level_and_ordering(path, nside):
    given = np.random.default_rng(0).random(12 * nside**2) + 0.5
    maps = {"exposure": given, "background": given * (NSIDE / nside) ** 2, "mask": given > 0.6}
    files = {
        role: write(path.with_name(role), skymap(values, NSIDE=nside, ORDERING="RING"))
        for role, values in maps.items()
    }
    found = lowcount.read(write(path, skymap(NESTED)), **files)
    assert_allclose(found.exposure, healpy.ud_grade(given, NSIDE, order_out="NESTED"), 1e-6)
    assert_allclose(found.background, found.exposure, 1e-6)
    assert_array_equal(
        found.mask, healpy.ud_grade(1.0 * maps["mask"], NSIDE, order_out="NESTED") == 1
    )


def test_a_background_for_each_steradian(path):
    rate = write(path.with_name("rate"), skymap(np.full(CELLS, 500.0), BUNIT="sr-1"))
    found = lowcount.read(write(path, skymap(NESTED[0])), background=rate)
    assert float(found.background.sum()) == pytest.approx(2000 * np.pi)


def test_cells_and_channels_are_added_up(path):
    found = lowcount.read(write(path, skymap(NESTED)), bin_pixels=4, bin_channels=4)
    expected = healpy.ud_grade(NESTED.sum(0) * 1.0, 4, order_in="NESTED", power=-2)
    assert_allclose(found.counts[0], expected)
    assert found.cell_ids.attrs["level"] == 2


@pytest.mark.parametrize("suffix", ["npy", "npz", "fits", "zarr", "nc"])
def test_a_bare_array_must_state_its_ordering(tmp_path, suffix):
    path, dataset = tmp_path / f"a.{suffix}", xarray.Dataset({"a": ("n", RING[0])})
    {
        "npy": lambda: np.save(path, RING[0]),
        "npz": lambda: np.savez(path, RING[0]),
        "fits": lambda: fits.writeto(path, RING[0]),
        "zarr": lambda: dataset.to_zarr(path, consolidated=False),
        "nc": lambda: dataset.to_netcdf(path, engine="scipy"),
    }[suffix]()
    assert "--ordering ring" in refusal(path)
    found = lowcount.read(path, ordering="RING", frame="galactic")
    assert_array_equal(found.counts, NESTED[:1])
    assert found.attrs["frame"] == "galactic"


@pytest.mark.parametrize("array", [RING, RING.T, RING.T.copy()])
def test_a_bare_cube_lies_either_way(tmp_path, array):
    np.save(path := tmp_path / "a.npy", array)
    assert_array_equal(lowcount.read(path, ordering="ring").counts, NESTED)
    assert ("if it is HEALPix" in lowcount.read(path).attrs["decisions"]) == (array is RING)


def test_a_part_of_a_dataset_is_saved_by_xarray_and_read_again(path):
    exposure = write(path.with_name("exposure"), skymap(NESTED[0] + 1.0))
    whole = lowcount.read(write(path, skymap(NESTED), bounds()), exposure=exposure)
    whole.isel(cell=slice(900, 100, -1)).to_netcdf(path, engine="scipy")
    found, kept = lowcount.read(path), {"cell": slice(101, 901)}
    xarray.testing.assert_equal(found[list(whole)].isel(kept), whole.isel(kept))
    assert (found.mask.sum(), found.attrs["frame"]) == (4 * 800, "galactic")


def test_public_files(public_data):
    cube, more = public_data / "real/fermi_allsky_hpx_cube.fits.gz", public_data / "more"
    found = lowcount.read(cube, exposure=more / "fermi_allsky_hpx_exposure.fits.gz")
    assert (found.exposure.shape, found.counts.sum()) == ((17, 49_152), 696_519)
    assert_array_equal(found.counts[3], healpy.read_map(cube, 3, nest=True))
    implicit, explicit, sparse = (
        lowcount.read(more / f"gadf_hpx_ccube_{n}.fits")
        for n in ("implicit", "explicit", "sparse0")
    )
    assert (implicit.counts.sum(), explicit.counts.sum(), explicit.mask.sum()) == (
        4918,
        131,
        4 * 91,
    )
    assert "mask" not in implicit
    xarray.testing.assert_equal(sparse, explicit)
