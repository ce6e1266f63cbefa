from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from lowcount import InputError
from lowcount.core.methods import nlmpf
from lowcount.core.methods.interface import Estimate
from lowcount.core.products.simulation import remnant
from tests.scenes import npy_file, provenance, run

TRUTH = remnant(4, 96, 60_000)


@pytest.fixture
def scores(tmp_path, monkeypatch):
    """Validate a function of (counts, channels) in the place of a method."""
    source = npy_file(tmp_path / "in.npy", np.random.default_rng(0).poisson(TRUTH))

    def validate(function):
        def denoise(cube, channels, *_):
            counts = cube.read(channels.start, channels.stop).counts
            return Estimate(function(counts, channels).astype(np.float32))

        monkeypatch.setattr(nlmpf, "NLMPF", replace(nlmpf.NLMPF, denoise=denoise))
        dataset = run(source, tmp_path / "out", validation=True)
        return dataset, provenance(dataset)["scores"]

    return validate


def test_the_truth_scores_its_information_and_leaves_poisson_residuals(scores):
    dataset, overall = scores(lambda counts, channels: 0.8 * TRUTH[channels])
    information = (TRUTH * np.log(TRUTH / TRUTH.mean())).sum() / TRUTH.sum()
    assert overall["heldout_score"] == pytest.approx(information, rel=0.03)
    assert overall["heldout_score"] > overall["heldout_score_blur"] > 0.8 * information
    assert overall["heldout_counts"] == pytest.approx(0.2 * TRUTH.sum(), rel=0.03)
    assert overall["residual_dispersion"] == pytest.approx(1, abs=0.25)
    assert (abs(dataset.residual_bias) < 3).all()


def test_returning_the_noise_scores_far_below_a_blur(scores):
    _, overall = scores(lambda counts, channels: counts)
    assert overall["heldout_score"] < overall["heldout_score_blur"] - 0.3


def test_smearing_shows_in_the_score_and_the_residuals(scores):
    _, overall = scores(lambda counts, channels: ndimage.gaussian_filter(counts, (0, 12, 12)))
    assert overall["heldout_score"] < overall["heldout_score_blur"]
    assert overall["residual_dispersion"] > 5


def test_no_photons_give_no_score(tmp_path):
    source = npy_file(tmp_path / "in.npy", np.zeros((2, 8, 8), int))
    dataset = run(source, tmp_path / "out", validation=True)
    assert provenance(dataset)["scores"]["heldout_score"] is None
    assert dataset.heldout_score.isnull().all()


def test_gaussian_data_cannot_be_thinned(tmp_path):
    with pytest.raises(InputError, match="need photon counts"):
        run("in.npy", tmp_path, method="apc", options={"noise": "gaussian"}, validation=True)
