import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.core.readers.samples import EDGES, bounds, image, photons, read, refusal, table

CUBE = photons()
WEIGHTS = np.random.default_rng(1).choice([0, 0.5, 1], CUBE.shape)
WIDTHS = np.diff(EDGES)[:, None, None]
STERADIANS = np.radians(0.01) ** 2
ONES = np.ones(CUBE.shape)


@pytest.fixture
def counts(save):
    return save(image(CUBE, LIVETIME=50.0), bounds())


def ctbin(save, **cards):
    counts = image(CUBE * (WEIGHTS > 0), EXTNAME="COUNTS", CREATOR="GammaLib", **cards)
    return save(counts, image(WEIGHTS, "WEIGHTS"), bounds())


@pytest.mark.parametrize(
    ("unit", "factor"),
    [
        ("Primary Array", 1),
        ("counts/pixel", 1),
        ("cts/s", 50),
        ("count ks-1 arcmin-2", 0.05 * 0.36),
        ("counts/s/MeV/sr", 50 * WIDTHS / 1000 * STERADIANS),
    ],
)
def test_a_stated_unit_is_converted(counts, save, unit, factor):
    found = read(counts, background=save(image(ONES / factor, BUNIT=unit), bounds()))
    assert_allclose(found.background, 1, 1e-4)
    assert "Warning" not in found.why


def test_a_rate_that_cannot_be_converted(counts, save):
    rate = save(image(ONES, BUNIT="count / (s keV)"))
    assert "LIVETIME" in refusal(save(image(CUBE), bounds()), background=rate)
    assert "energy bins" in refusal(save(image(CUBE, EXPOSURE=5.0)), background=rate)
    for unit in ("photon/cm**2/s", "cnt/frame"):
        assert "expected counts" in refusal(counts, background=save(image(ONES, BUNIT=unit)))


def test_weights_are_the_observed_share(save):
    assert_array_equal(read(ctbin(save)).exposure, WEIGHTS)
    assert_array_equal(read(ctbin(save), exposure=save(image(ONES * 8))).exposure, 8 * WEIGHTS)
    variances = read(save(image(CUBE), image(ONES * 9, "WEIGHTS")))
    assert "exposure" not in variances.layers
    assert "WEIGHTS are not used" in variances.why


def test_a_ctools_background_without_a_unit(save):
    counts, size = ctbin(save, LIVETIME=50.0), 50 * STERADIANS / 1000
    rate = save(image(ONES / (size * WIDTHS)), bounds())
    assert_allclose(read(counts, background=rate).background, WEIGHTS, 1e-4)
    assert "no LIVETIME" in refusal(ctbin(save), background=rate)
    assert_array_equal(read(counts, background=save(image(ONES), bounds())).background, ONES)
    # A power law at the edges of the bins, each of which is √½ of its centre wide.
    nodes = image(np.ones((5, 8, 10)) / (size * EDGES[:, None, None]))
    at_edges = save(nodes, table("ENERGIES", {"Energy": (EDGES / 1000, "MeV")}))
    assert_allclose(read(counts, background=at_edges).background, WEIGHTS * 0.5**0.5, 1e-4)


@pytest.mark.parametrize(("level", "far"), [(0.03, True), (1, False), (2, False), (4, True)])
def test_a_total_far_from_the_counts_is_warned_of(counts, save, level, far):
    assert ("far from" in read(counts, background=save(image(ONES * level))).why) == far


def test_an_on_off_dataset(save):
    off, acceptance = photons(seed=3) * 4.0, ONES * 8
    acceptance[0, 0, 0] = 0
    maps = {"COUNTS": CUBE, "COUNTS_OFF": off, "ACCEPTANCE": ONES * 2, "ACCEPTANCE_OFF": acceptance}
    hdus = [image(values, name) for name, values in maps.items()]
    for found in (read(save(*hdus)), read(save(image(CUBE)), background=save(*hdus))):
        assert_array_equal(found.background, off / 4 * (acceptance > 0))
        assert_array_equal(found.mask, acceptance > 0)
    assert "gives no background" in read(save(*hdus[:2])).why
