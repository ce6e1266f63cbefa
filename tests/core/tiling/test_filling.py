import numpy as np
import pytest

import lowcount
from lowcount.core.methods import METHODS
from lowcount.core.tiling.filling import filled

Y, X = np.indices((400, 400))


def disc(y, x, radius):
    return np.hypot(Y - y, X - x) < radius


def test_holes_and_gaps_are_filled_but_not_the_outside():
    slope = (1 + X / 100 + Y / 50).astype(np.float32)
    field, holes, gap = disc(200, 200, 180), disc(200, 250, 70) | disc(90, 150, 5), abs(X - 120) < 4
    cube = np.where([field & ~holes & ~gap, field, ~field & field], slope, np.nan)
    first, second, third = filled(cube)
    inner = disc(200, 200, 170)
    np.testing.assert_allclose(first[inner], slope[inner], rtol=2e-3)
    assert np.isnan(first[~disc(200, 200, 182)]).all()
    np.testing.assert_array_equal(second[field], slope[field])
    assert np.isnan(third).all()


def test_a_hole_at_the_edge_of_the_image_is_filled():
    flux = np.where(disc(0, 200, 12) | (abs(Y - 99) < 3), np.nan, np.float32(2))
    np.testing.assert_allclose(filled(flux[None]), 2, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_cluster_is_filled_where_its_sources_were_cut_out_even_across_tiles(method):
    part = np.s_[:192, :192]
    truth = (0.5 + 30 * (1 + ((X - 80) ** 2 + (Y - 80) ** 2) / 25**2) ** -1.5)[part]
    holes = [disc(96, 96, 7)[part], disc(60, 110, 9)[part], disc(150, 96, 12)[part]]
    mask = ~np.any(holes, axis=0)
    flux = 0
    for counts in np.random.default_rng(0).poisson(truth + 500 * ~mask, (3, *mask.shape)):
        result = lowcount.estimate(counts, method, mask=mask, fill=True, tile=96, validation=False)
        result = result.isel(channel=0)
        flux += result.flux.values / 3  # a chance clump on a rim shows in the fill of one draw
    for hole in holes:
        assert flux[hole].sum() == pytest.approx(truth[hole].sum(), rel=0.1)
    np.testing.assert_array_equal(result.mask, mask)
    assert not result.intensity.values[~mask].any()
    whole = filled(np.where(mask, result.intensity, np.nan)[None])[0]
    np.testing.assert_allclose(result.flux, whole, rtol=1e-5)
