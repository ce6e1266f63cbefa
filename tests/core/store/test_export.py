import json
import shutil
import subprocess

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from lowcount.core.store import export
from lowcount.core.store.export import export_fits
from tests.core.readers.samples import EDGES, SKY, photons, read, same_sky

DIMS = ("channel", "y", "x")
PROVENANCE = {
    "inputs": [{"location": "/data/α Cen's \x7f\n.fits"}],
    "long": "x y " * 9000 + " " * 5000,
}
KINDS = ["cube", "band", "image", "from zero", "centres", "phase", "no axis", "no wcs", "turned"]


def result(kind):
    counts = photons((1 if kind in ("band", "image") else 4, 7, 9))
    edges = EDGES[: len(counts) + 1] - (kind == "from zero")
    name, unit = ("phase", "s") if kind == "phase" else ("energy", "keV")
    axis = {name: (edges[1:] + edges[:-1]) / 2, f"{name}_min": edges[:-1], f"{name}_max": edges[1:]}
    kept = {"image": 0, "no axis": 0, "no wcs": 0, "centres": 1}.get(kind, 3)
    sky = SKY | ({"CROTA2": 20.0} if kind == "turned" else {})
    flux = np.where(counts > 0, counts / 7, np.nan).astype("f4")
    return xr.Dataset(
        {
            "counts": (DIMS, counts, {"units": "count"}),
            "intensity": (DIMS, counts + np.float32(0.25), {"units": "count"}),
            "flux": (DIMS, flux, {"units": "count / (cm2 s)"}),
            "exposure": (DIMS[1:], counts[0] + np.float32(7), {"units": "cm2 s"}),
            "mask": (DIMS, counts > 0),
            "background": (DIMS[1:], counts[0] / np.float32(4), {"units": "count"}),
            "background_scale": ("channel", np.full(len(counts), 0.9)),
            "seconds": ("channel", np.ones(len(counts)), {"units": "s"}),
        },
        {key: ("channel", values, {"units": unit}) for key, values in list(axis.items())[:kept]},
        {
            "keywords": {"OBJECT": "η Car " * 20, "DATE-OBS": "31/12/92", "EXPOSURE": 5.0},
            "history": "made from " + "é" * 60 + "\nEND",
            "references": "Salmon et al. 2014",
            "provenance": json.dumps(PROVENANCE, ensure_ascii=False),
        }
        | ({} if kind == "no wcs" else {"wcs": WCS(sky).to_header_string()}),
    )


@pytest.fixture(params=KINDS)
def exported(request, tmp_path, monkeypatch):
    monkeypatch.setattr(export, "PIECE", 120)
    dataset = result(request.param)
    export_fits(dataset, tmp_path / "a.fits")
    return dataset, tmp_path / "a.fits"


def test_everything_is_written(exported):
    dataset, path = exported
    with fits.open(path, checksum=True) as hdus:
        names = ["intensity", "flux", "counts", "exposure", "background", "mask"]
        for hdu, name in zip(hdus, names, strict=False):
            assert hdu.name == name.upper()
            assert_array_equal(*np.broadcast_arrays(hdu.data, dataset[name].values))
        assert all(hdu.verify_checksum() == hdu.verify_datasum() == 1 for hdu in hdus)
        assert hdus["FLUX"].header["BUNIT"] == "count s-1 cm-2"
        assert_array_equal(hdus["BANDS"].data["BACKGROUND_SCALE"], dataset.background_scale)
        assert hdus[0].header["OBJECT"].startswith("\\u03b7 Car")
        assert hdus[0].header["HISTORY"][0].startswith("made from")
        assert json.loads("".join(hdus["PROVENANCE"].data["JSON"])) == PROVENANCE


@pytest.mark.skipif(not shutil.which("fitsverify"), reason="fitsverify is not installed")
def test_fitsverify_has_no_complaint(exported):
    report = subprocess.run(
        ["fitsverify", exported[1]], capture_output=True, text=True, check=False
    )
    assert "0 warning(s) and 0 error(s)" in report.stdout, report.stdout + report.stderr


def test_the_reader_takes_the_counts_back(exported):
    dataset, path = exported
    found = read(path)
    assert_array_equal(found.counts, dataset.counts)
    assert_array_equal(found.mask, dataset.mask)
    assert_array_equal(found.exposure[0], dataset.exposure)
    assert {name: list(values) for name, values in found.axis.items()} == {
        name: values.values.tolist() for name, values in dataset.coords.items()
    }
    assert_array_equal(read(path, mask=path).mask, dataset.mask)
    assert (found.wcs is None) == ("wcs" not in dataset.attrs)
    assert "Warning" not in found.why


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("exported", [kind for kind in KINDS if kind != "no wcs"], indirect=True)
def test_gammapy_opens_it(exported):
    maps = pytest.importorskip("gammapy.maps")
    dataset, path = exported
    opened = maps.Map.read(path)
    assert_array_equal(opened.data.squeeze(), dataset.intensity.squeeze())
    assert maps.Map.read(path, hdu="FLUX").unit == "cm-2 s-1"  # gammapy drops the count
    assert same_sky(opened.geom.wcs, WCS(dataset.wcs), ([0, 8], [0, 6]), ([0, 8], [0, 6]))
    if "energy_min" in dataset.coords:
        edges = np.append(dataset.energy_min, dataset.energy_max[-1])
        assert_allclose(opened.geom.axes["energy"].edges.to_value("keV"), edges)
    elif "energy" in dataset.coords:
        assert_allclose(opened.geom.axes["energy"].center.to_value("keV"), dataset.energy)
    assert maps.Map.read(path, hdu="FLUX").geom == opened.geom
    whole = pytest.importorskip("gammapy.datasets").MapDataset.read(path)
    for name, own in (("exposure", whole.exposure), ("mask", whole.mask_safe)):
        assert_array_equal(*np.broadcast_arrays(own.data, dataset[name].values))
    assert whole.counts.geom == whole.background.geom == whole.mask_safe.geom == opened.geom
    assert whole.exposure.unit == "cm2 s"


def test_without_a_mask_gammapy_is_told_what_was_exposed(tmp_path):
    dataset = result("cube").drop_vars("mask")
    dataset["exposure"] = (dataset.counts[0] / 8).drop_vars(dataset.coords)
    export_fits(dataset, tmp_path / "a.fits")
    assert_array_equal(fits.getdata(tmp_path / "a.fits", "MASK_SAFE"), [dataset.exposure > 0] * 4)


@pytest.mark.parametrize("chunks", [(1, 3, 4), (3, 7, 9)])
def test_from_a_store(tmp_path, monkeypatch, chunks):
    monkeypatch.setattr(export, "PIECE", 120)
    dataset = result("cube")
    encoding = {name: {"chunks": chunks} for name in ("intensity", "mask")}
    dataset.to_zarr(tmp_path / "a", consolidated=False, encoding=encoding)
    export_fits(xr.open_zarr(tmp_path / "a", chunks=None, consolidated=False), tmp_path / "a.fits")
    assert_array_equal(fits.getdata(tmp_path / "a.fits"), dataset.intensity)
    assert_array_equal(read(tmp_path / "a.fits").mask, dataset.mask)
