from itertools import count

from lowcount.core.methods import stages
from lowcount.core.methods.stages import stage, timed_stages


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
