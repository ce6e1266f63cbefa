"""`auto` neither invents nor loses a source: plainly, through exposure, across seams, in a cube."""

import numpy as np
import pytest

from tests.core.methods.auto import trust_trials as trials

pytestmark = [
    pytest.mark.slow,
    pytest.mark.parametrize("view", trials.VIEWS),
    pytest.mark.parametrize("winged", [False, True]),
]


@pytest.fixture
def rng(view, winged):
    return np.random.default_rng([trials.VIEWS.index(view), winged])


def test_the_sky_between_sources_has_no_peaks_and_no_holes(view, winged, rng):
    for sky, width in ((0.01, 2), (0.05, 1), (0.3, 3), (3, 2)):
        draws = [trials.between_sources(view, rng, sky, width, winged=winged) for _ in range(2)]
        peaks, error, lowest = np.mean(draws, axis=0)
        assert peaks <= 2
        assert error <= 0.03 + 0.012 / sky**0.5
        assert lowest >= 0.7


@pytest.mark.parametrize(("sigmas", "least", "draws"), [(5, 0.5, 8), (7, 0.85, 3), (15, 0.93, 1)])
def test_a_lone_source_keeps_its_counts(view, winged, rng, sigmas, least, draws):
    assert least <= trials.lone_source(view, rng, sigmas, winged=winged, draws=draws) <= 1.1


def test_a_wrong_background_costs_a_source_nothing(view, winged, rng):
    for scale in (0.9, 1, 1.02, 1.1):
        draws = [trials.over_a_wrong_background(view, rng, scale, winged=winged) for _ in range(3)]
        kept, seen = np.sum(draws, axis=0)
        assert kept == pytest.approx(seen, rel=0.1)


def test_a_far_source_leaves_a_faint_one_alone(view, winged, rng):
    changes = [trials.far_neighbour(view, rng, sky, winged=winged) for sky in (0.05, 0.5, 5)]
    assert np.mean(changes) <= 0.1


def test_a_crowded_field_loses_little(view, winged, rng):
    skies = (0.02, 1), (0.1, 2), (1, 1.5), (5, 2.5)
    assert np.mean([trials.crowded_field(view, rng, *sky, winged=winged) for sky in skies]) <= 170
