import numpy as np
import pytest
from astropy.visualization.wcsaxes import WCSAxes

import lowcount
from tests.scenes import cube_file, run


def images(figure):
    assert figure._repr_png_().startswith(b"\x89PNG")
    return [axes.images[0].get_array() for axes in figure.axes if axes.images]


def test_a_channel_or_the_sum_is_drawn_on_sky_axes(tmp_path):
    result = run(cube_file(tmp_path / "in.fits", channels=3), tmp_path / "out")
    figure = lowcount.plot(tmp_path / "out")
    counts, intensity, _ = images(figure)
    assert isinstance(figure.axes[0], WCSAxes)
    np.testing.assert_array_equal(counts, result.counts.sum("channel"))
    np.testing.assert_allclose(intensity, result.intensity.sum("channel"), rtol=1e-5)
    for figure in (lowcount.plot(result, channel=-1), lowcount.plot(result.isel(channel=2))):
        np.testing.assert_array_equal(images(figure)[1], result.intensity[2])
        assert "keV" in figure.get_suptitle()
    with pytest.raises(lowcount.InputError, match="channel=3"):
        lowcount.plot(result, channel=3)
    with pytest.raises(lowcount.InputError, match="needs `counts` and `intensity`"):
        lowcount.plot(result.intensity)


@pytest.mark.parametrize("shape", [(1, 1), (3, 700)])
def test_empty_images_are_drawn_too(shape):
    assert not images(lowcount.plot(lowcount.estimate(np.zeros(shape), "nlmpf")))[1].any()
