"""What a release has stored opens, whole, in every later one. Never write a fixture again."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import lowcount
from lowcount.cli import main
from tests.scenes import opened, provenance

FORMAT_1 = Path(__file__).parent / "fixtures" / "format-1.zarr"
FORMAT_2 = FORMAT_1.with_name("format-2.zarr")


def test_format_1_opens_whole():
    dataset = opened(FORMAT_1)
    maps = {
        "counts",
        "exposure",
        "background",
        "mask",
        "intensity",
        "flux",
        "error",
        "significance",
    }
    assert maps | {"counts_in", "counts_out", "seconds", "heldout_score"} <= set(dataset)
    np.testing.assert_array_equal(dataset.counts, np.arange(2 * 6 * 8).reshape(2, 6, 8) % 5)
    np.testing.assert_allclose(dataset.energy_max, [2, 8])
    assert dataset.intensity.sum() == pytest.approx(dataset.counts.where(dataset.mask).sum())
    assert (dataset.flux.isnull() == ~dataset.mask).all()
    assert fits.Header.fromstring(dataset.attrs["wcs"])["CRVAL1"] == 267.2
    assert (dataset.attrs["lowcount_format"], provenance(dataset)["method"]) == (1, "msvst")
    assert lowcount.read(FORMAT_1).counts.equals(dataset.counts)


def test_format_2_opens_whole():
    dataset = opened(FORMAT_2)
    assert (dataset.attrs["lowcount_format"], dataset.attrs["frame"]) == (2, "galactic")
    assert dataset.cell_ids.attrs == {
        "grid_name": "healpix",
        "level": 2,
        "indexing_scheme": "nested",
    }
    np.testing.assert_array_equal(dataset.counts, np.arange(2 * 192).reshape(2, 192) % 5)
    np.testing.assert_allclose(dataset.energy_max, [2, 8])
    np.testing.assert_allclose(dataset.intensity.sum(), dataset.counts_in.sum(), 0.02)
    assert ((dataset.intensity > 0) == (dataset.cell_ids >= 10)).all()
    assert lowcount.read(FORMAT_2).counts.equals(dataset.counts)


@pytest.mark.parametrize("fixture", [FORMAT_1, FORMAT_2], ids=lambda path: path.stem)
@pytest.mark.parametrize(
    "command", [["verify"], ["inspect"], ["export", "out.fits"], ["report", "out.html"]]
)
def test_each_format_serves_every_command(command, fixture, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main([command[0], str(fixture), *command[1:]]) == 0
