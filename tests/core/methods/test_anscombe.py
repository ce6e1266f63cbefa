import numpy as np
import pytest
from scipy.stats import poisson

from lowcount.core.methods import anscombe


@pytest.mark.parametrize("mean", [0.001, 0.05, 0.7, 4, 99, 101, 3000])
def test_the_inverse_of_the_mean_transform_is_the_mean(mean):
    counts = np.arange(5000)
    expected = poisson.pmf(counts, mean) @ anscombe.forward(counts)
    assert anscombe.inverse(expected) == pytest.approx(mean, rel=1e-3)
    assert anscombe.expectation(mean) == pytest.approx(expected, rel=1e-5)


def test_values_up_to_that_of_no_counts_give_zero():
    result = anscombe.inverse(np.array([[-9, 0, anscombe.forward(0)]]))
    assert result.dtype == np.float32
    assert result.tolist() == [[0, 0, 0]]
