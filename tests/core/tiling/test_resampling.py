import numpy as np
import pytest

import lowcount
from tests.scenes import QUICK, npy_file, run


@pytest.mark.parametrize("tile", [64, 1024])
def test_the_error_is_the_scatter_over_repeated_observations(tmp_path, tile):
    truth = np.where(np.arange(128) < 64, 2.0, 30.0) * np.ones((48, 1))
    draws = np.random.default_rng(0).poisson(truth, (21, *truth.shape))
    scatter = lowcount.denoise(draws[1:], QUICK["method"], **QUICK["options"]).std(axis=0, ddof=1)
    source = npy_file(tmp_path / "in.npy", draws[0])
    error = run(source, tmp_path / "out", errors=10, tile=tile).error.values[0]
    for half in (np.s_[:, :56], np.s_[:, 72:]):
        assert error[half].mean() == pytest.approx(scatter[half].mean(), rel=0.3)
