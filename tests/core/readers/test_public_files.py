import re
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from lowcount.core.readers.opening import MAPS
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


@pytest.fixture
def more(public_data):
    def opened(name, **options):
        files = {
            key: f"{public_data}/more/{v}.fits.gz" for key, v in options.items() if key in MAPS
        }
        return read(public_data / "more" / f"{name}.fits.gz", **options | files)

    return opened


@pytest.mark.parametrize(
    ("name", "shape", "total"),
    [
        ("chandra_csc_img", (1, 313, 316), 965),
        ("chandra_sgra_img", (1, 256, 256), 13_586),
        ("rosat_pspc_img", (1, 512, 512), 11_722),
        ("erosita_evtool_img", (1, 180, 180), 1_635),
        ("fermi_srcmap", (10, 100, 100), 1_952),
        ("ctools_cntcube", (20, 200, 200), 10_103),
        ("sixte_erosita_evt", None, 6_088),
        ("fermi_cone_events", None, 1_507),
    ],
)
def test_more_with_no_option(more, name, shape, total):
    found = more(name)
    observed = found.layers.get("mask", True) * found.layers.get("exposure", 1) > 0
    assert ((found.counts * observed).sum(), found.left_out) == (total, {})
    assert shape in (None, found.shape)


def test_sixte_energies(more):
    assert more("sixte_erosita_evt", energy_edges="0.5,2 keV").counts.sum() == 307


def test_rosat_with_its_maps(more):
    found = more("rosat_pspc_img", exposure="rosat_pspc_expmap", background="rosat_pspc_bkg")
    assert found.background.min() == 0
    assert "Warning" not in found.why


def test_ctools_with_its_maps(more, public_data):
    found = more("ctools_cntcube", exposure="ctools_expcube", background="ctools_bkgcube")
    weights = fits.getdata(public_data / "more/ctools_cntcube.fits.gz", "WEIGHTS")
    rate = fits.getdata(public_data / "more/ctools_bkgcube.fits.gz")
    widths = (found.axis["energy_max"] - found.axis["energy_min"])[:, None, None] / 1000
    unweighted = rate * widths * 2850 * np.radians(0.02) ** 2
    assert unweighted.sum() == pytest.approx(4852, abs=2)
    assert_allclose(found.background, unweighted * weights, 1e-3, 1e-20)
    assert_array_equal(found.exposure > 0, weights > 0)


def test_the_cone_of_fermi_events(more):
    found = more("fermi_cone_events")
    assert found.exposure.sum() * 0.2**2 == pytest.approx(702.8, 0.01)  # 15° in square degrees


def test_xmm_events_filtered_as_their_image(real):
    name = "xmm_a907_mos1_evt.fits[EVENTS][#XMMEA_EM && PATTERN<=12 && PI in [500:2000]]"
    image = read(real / "xmm_a907_mos1_img.fits")
    found = read(real / name, like=real / "xmm_a907_mos1_img.fits")
    assert_array_equal(found.counts.sum(axis=0), image.counts[0])
    for key in ("LTV1", "LTM2_2"):
        own, theirs = (fits.Header.fromstring(of.wcs)[key] for of in (found, image))
        assert own == pytest.approx(theirs, 1e-6)


def test_a907_without_its_sources(public_data):
    stem = public_data / "a907/0404910601"
    counts, regions = f"{stem}_pn_img.fits.gz", f"{stem}_sources.reg"
    found = read(counts, exposure=f"{stem}_pn_expmap.fits.gz", exclude=regions)
    centres = re.findall(r"ellipse\(([\d.]+),([\d.]+)", Path(regions).read_text())
    x, y = np.array(centres, float).round().astype(int).T - 1
    assert found.mask[0, y, x].tolist() == [False] * 21
    assert found.mask.mean() > 0.99
    assert "Warning" not in found.why
    assert "another camera" in read(counts, exposure=f"{stem}_mos1_expmap.fits.gz").why
