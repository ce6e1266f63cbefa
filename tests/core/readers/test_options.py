import json
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord

from lowcount.core.base.errors import InputError
from lowcount.core.readers import notation
from lowcount.core.readers.opening import recognised
from lowcount.core.readers.options import FILE_OPTIONS, LIMIT_OPTIONS, ReadOptions


@pytest.mark.parametrize(
    ("given", "kev"),
    [
        ("0.5,2,7 keV", [0.5, 2, 7]),
        ("0.5 2 7", [0.5, 2, 7]),
        ("[500, 2000] eV", [0.5, 2]),
        ("500 eV, 2 keV", [0.5, 2]),
        ("1e3,1e4MeV", [1e6, 1e7]),
        ("lin:1:4:3 keV", [1, 2, 3, 4]),
        ("log:1:100:2 GeV", [1e6, 1e7, 1e8]),
        ([1, 2.5], [1, 2.5]),
        (np.array([1, 2]) * u.TeV, [1e9, 2e9]),
        ([500 * u.eV, 2 * u.keV], [0.5, 2]),
        ([1e6, 2e6] * u.meV, [1, 2]),
    ],
)
def test_energy_edges(given, kev):
    text = ReadOptions(energy_edges=given).energy_edges
    assert notation.energy_edges(text) == pytest.approx(kev, rel=1e-14)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("83.5,-22", (False, 83.5, -22)),
        ("05:30:00 -00:30:00", (False, 82.5, -0.5)),
        ("5h30m0s +22d30m0s", (False, 82.5, 22.5)),
        ("galactic -1 0.5", (True, 359, 0.5)),
        ((10, 20), (False, 10, 20)),
        (SkyCoord(1, 2, unit="deg", frame="galactic"), (True, 1, 2)),
    ],
)
def test_center(given, expected):
    assert notation.position(ReadOptions(center=given).center) == pytest.approx(expected)


def test_python_values_become_json_without_loss():
    edges = np.geomspace(0.3, 7, 9)
    options = ReadOptions(
        exposure=Path("a.fits"),
        hdu=2,
        energy_edges=edges * u.keV,
        pixel_size=4 * u.arcsec,
        width=(2, 1) * u.deg,
        columns=("L", "B"),
        channels=slice(2, None),
        crop=((1, 5), (2, 6)),
        pi_to_kev=(0.04, 1.6),
    )
    assert ReadOptions(**json.loads(json.dumps(options.model_dump(mode="json")))) == options
    assert notation.energy_edges(options.energy_edges) == edges.tolist()
    assert (options.hdu, options.channels, options.crop) == ("2", "2:", "1:5,2:6")
    assert {*FILE_OPTIONS, *LIMIT_OPTIONS} < set(ReadOptions.model_fields)


@pytest.mark.parametrize(
    "values",
    [
        *({"energy_edges": text} for text in ("2,1", "1", "1,2 m", "log:0:1:3", "1:9:20", "a")),
        {"energy_edges": [1, float("nan")]},
        {"energy_edges": [1, 2] * u.nm},
        {"energy_edges": "lin:1:2:1e12"},
        {"pixel_size": 4},
        {"pixel_size": "-1 deg"},
        {"center": "10,95"},
        {"center": "Crab"},
        {"crop": "1:5"},
        {"channels": "5:2"},
        {"columns": "X"},
        {"pi_to_kev": 0},
        {"like": "a.fits", "width": "1 deg"},
    ],
)
def test_bad_options_are_named(values):
    with pytest.raises(InputError, match=next(iter(values))):
        ReadOptions.parse(values, "read")


def test_recognised_names():
    assert all(map(recognised, ["a.FITS", "a.evt.gz", "a.fits.fz", "P1.FTZ", "a.zarr/", "d/a.mat"]))
    assert all(map(recognised, ["a.fits.xz", "a.zip", "a.TIF", "a.h5", "a.nxs", "a.nc", "a.hspy"]))
    assert not any(map(recognised, ["a.txt", "a.fits.md5", "d/._a.fits", "a.tar.gz", "fits"]))
