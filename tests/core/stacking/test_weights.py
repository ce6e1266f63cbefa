import numpy as np
import pytest
from astropy.io import fits

import lowcount
from tests.core.stacking.skies import cluster, flat, members, observe, offsets

PN, MOS = {"INSTRUME": "EPN"}, {"INSTRUME": "EMOS1"}


def flux_ratio(stack, sky, where):
    """Of the stack's flux to the true one, in some pixels."""
    expected = stack.exposure * sky(*offsets(stack.wcs, stack.counts.shape[1:]))
    net = stack.counts - stack.get("background", 0)
    return float(net.values[0][where].sum() / expected.values[0][where].sum())


@pytest.mark.parametrize("sky", [flat, cluster])
def test_a_more_sensitive_camera_leaves_no_seam(tmp_path, sky):
    first = observe(tmp_path, "a", sky, time=10)
    second = observe(tmp_path, "b", sky, time=10, gain=3, shift=(30.4, 5), turn=20)
    stack = lowcount.read([first, second])
    assert members(stack, "weight") == [1, pytest.approx(3, rel=0.03)]
    assert "background" not in stack
    x, _ = offsets(stack.wcs, stack.counts.shape[1:])
    for part in (x < -18, abs(x - 15) < 15, x > 48):
        assert flux_ratio(stack, sky, part) == pytest.approx(1, abs=0.04)


def test_particles_do_not_pass_for_sensitivity(tmp_path):
    first = observe(tmp_path, "a", cluster, time=4, header=MOS)
    second = observe(tmp_path, "b", cluster, time=4, gain=3, particles=8, shift=(9.3, 5), header=PN)
    stack = lowcount.read([first, second])
    assert members(stack, "weight") == [1, pytest.approx(3, rel=0.05)]
    assert members(stack, "even_background") == [0, pytest.approx(8, rel=0.1)]
    unlevelled = lowcount.read([first, second], fit_background=False)
    assert "background" not in unlevelled
    assert members(unlevelled, "weight")[1] > 4


def test_a_source_that_flares_changes_no_weight(tmp_path):
    def flaring(x, y):
        return 1 + 3000 * np.exp(-((x - 20) ** 2 + y**2) / 4)

    files = observe(tmp_path, "a"), observe(tmp_path, "b", flaring, gain=2, shift=(4.5, 0))
    stack = lowcount.read(files)
    assert members(stack, "weight") == [1, pytest.approx(2, rel=0.08)]
    assert "background" not in stack


def test_noise_changes_no_exposure(tmp_path):
    files = [observe(tmp_path, f"n{n}", cluster, time=0.1, shift=(n * 2.3, 0)) for n in range(5)]
    stack = lowcount.read(files)
    assert members(stack, "weight") == [1] * 5
    assert "background" not in stack


@pytest.mark.parametrize("name", "xyz")
def test_a_wide_flat_sky_gives_no_background_by_chance(tmp_path, name):
    cameras = {"1": (1, MOS), "2": (1, {"INSTRUME": "EMOS2"}), "3": (3, PN)}
    files = [
        observe(tmp_path, name + n, size=300, gain=g, header=h) for n, (g, h) in cameras.items()
    ]
    stack = lowcount.read(files)
    assert members(stack, "weight") == pytest.approx([1, 1, 3], rel=0.02)
    assert "background" not in stack


def test_a_field_apart_takes_the_weight_of_its_camera(tmp_path):
    files = [
        observe(tmp_path, "a", header=MOS),
        observe(tmp_path, "b", gain=3, header=PN),
        observe(tmp_path, "c", gain=3, header=PN, shift=(120, 0)),
        observe(tmp_path, "d", header={"INSTRUME": "ACIS"}, shift=(0, 120)),
    ]
    stack = lowcount.read(files)
    assert members(stack, "weight")[1:3] == pytest.approx([3, 3], rel=0.08)
    assert members(stack, "weight")[3] == 1
    assert "d_img.fits shares neither sky nor camera" in stack.decisions
    assert "c_img" not in stack.decisions


def test_weights_follow_the_energy(tmp_path):
    gains = np.linspace(4, 2, 6)
    files = (
        observe(tmp_path, "a", gain=[2] * 6, time=4),
        observe(tmp_path, "b", gain=2 * gains, time=4, shift=(20.5, 0)),
    )
    stack = lowcount.read(files)
    assert members(stack, "weight")[1] == pytest.approx(gains, rel=0.06)
    assert stack.exposure.shape == stack.counts.shape


def test_given_weights_are_taken_as_they_are(tmp_path):
    files = observe(tmp_path, "a"), observe(tmp_path, "b", particles=3)
    stack = lowcount.read(files, weights=[2, 0.5])
    np.testing.assert_allclose(
        stack.exposure[0], 2.5 * fits.getdata(tmp_path / "a_expmap.fits"), rtol=1e-6
    )
    assert members(stack, "weight") == [2, 0.5]
    assert "background" not in stack


def test_an_input_without_photons_is_stacked(tmp_path):
    files = [
        observe(tmp_path, "a", time=1e-9),
        observe(tmp_path, "b"),
        observe(tmp_path, "c", gain=2),
    ]
    weights = members(lowcount.read(files), "weight")
    assert weights == pytest.approx([1, 1.4, 2.8], rel=1)
    assert weights[2] / weights[1] == pytest.approx(2, rel=0.06)
