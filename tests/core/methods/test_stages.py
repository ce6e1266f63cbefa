from itertools import count

import pytest

import lowcount
from lowcount.core.methods import stages
from lowcount.core.methods.stages import stage, timed_stages
from tests.scenes import cube_counts, provenance


def test_stages_add_up_and_inner_ones_belong_to_the_outer(monkeypatch):
    monkeypatch.setattr(stages.time, "perf_counter", count().__next__)
    with stage("unheard"), timed_stages() as seconds:
        for _ in range(2):
            with stage("first"):
                pass
        with stage("second"), stage("first"):
            pass
    with stage("late"):
        pass
    assert seconds == {"first": 2, "second": 2}


@pytest.mark.parametrize(
    ("method", "names"),
    [
        ("nlpca", {"cluster", "poisson-pca", "reproject", "second pass"}),
        ("nlpca-anscombe", {"cluster", "gaussian-pca", "reproject", "second pass"}),
        ("msvst", {"stabilise", "test", "reconstruct"}),
        ("nlmpf", {"non-local means", "blur", "restore losses"}),
        ("apc", {"stabilise", "shrink", "invert"}),
    ],
)
def test_the_provenance_has_the_time_of_each_stage(method, names):
    record = provenance(lowcount.estimate(cube_counts(1), method))
    assert names <= record["stage_seconds"].keys()
    assert 0 < sum(record["stage_seconds"].values()) <= record["task_seconds"] + 0.01  # rounding
