import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.core.readers.samples import read, refusal


@pytest.fixture
def real(public_data):
    return public_data / "real"


@pytest.mark.parametrize(
    ("name", "shape", "total"),
    [
        ("chandra_g1p9_cube.mat", (256, 256, 256), 149_739),
        ("fermi_gc_counts_cube.fits.gz", (11, 200, 400), 32_684),
        ("fermi_crab_mapdataset.fits", (5, 40, 50), 3_004),
        ("xmm_a907_mos1_img.fits", (1, 512, 512), 27_546),
        ("chandra_casa_img.fits.gz", (1, 1024, 1024), 918_485),
        ("erosita_1h0707_img.fits.gz", (1, 3240, 3240), 97_590),
        ("fermi_gc_events.fits.gz", None, 32_843),
        ("xmm_a907_mos1_evt.fits", None, 72_308),
        ("chandra_cena_evt.fits", None, 23_094),
        ("chandra_m82_pi_only_evt.fits", None, 4_612),
        ("rosat_hri_ctb109_evt.fits.gz", None, 180_758),
        ("hawc_crab_evt.fits.gz", None, 13_985),
        ("swift_xrt_pc_cl.evt.gz", None, 641),
    ],
)
def test_with_no_option(real, name, shape, total):
    found = read(real / name)
    assert (found.counts.sum(), found.left_out) == (total, {})
    assert found.shape == shape if shape else 10_000 < found.counts.size < 2_200_000


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("fermi_allsky_hpx_cube.fits.gz", "HEALPix"),
        ("ds9_xray_tilecompressed.fits.fz", "not photon counts"),
        ("fermi_gc_background_cube.fits.gz", "not photon counts"),
        ("fermi_gc_exposure_cube.fits.gz", "not photon counts"),
        ("xmm_a907_mos1_expmap.fits", "not photon counts"),
    ],
)
def test_refusals(real, name, cause):
    assert cause in refusal(real / name)


@pytest.mark.parametrize("edges", ["500,2001 eV", "0.4995,2.0005 keV"])
@pytest.mark.parametrize(("role", "name"), [("like", "img"), ("exposure", "expmap")])
def test_xmm_events_equal_their_image(real, edges, role, name):
    grid = {role: real / f"xmm_a907_mos1_{name}.fits"}
    found = read(real / "xmm_a907_mos1_evt.fits", energy_edges=edges, **grid)
    assert_array_equal(found.counts, read(real / "xmm_a907_mos1_img.fits").counts)


def test_fermi_with_its_maps(real):
    maps = {role: real / f"fermi_gc_{role}_cube.fits.gz" for role in ("exposure", "background")}
    cube = read(real / "fermi_gc_counts_cube.fits.gz", **maps)
    assert_allclose(cube.axis["energy_min"], np.geomspace(1e7, 5e8, 12)[:-1], 1e-6)
    assert cube.background.sum(dtype=float) == pytest.approx(28_548.6, abs=0.1)
    assert (cube.exposure.shape, cube.exposure_unit) == (cube.shape, "cm2 s")
    events = real / "fermi_gc_events.fits.gz"
    on_grid = read(events, like=real / "fermi_gc_counts_cube.fits.gz")
    assert on_grid.counts.sum() == pytest.approx(32_734, abs=5)
    assert read(events, **maps).shape == cube.shape


def test_swift_events_take_the_grid_of_their_exposure(real):
    found = read(real / "swift_xrt_pc_cl.evt.gz", exposure=real / "swift_xrt_pc_ex.img.gz")
    assert (found.shape, found.counts.sum(), found.exposure_unit) == ((1, 1000, 1000), 641, "s")
    assert "Warning" not in found.why
