import json

import lowcount
from lowcount.core.store.objects import Objects
from lowcount.flows import stack_observations
from tests import services
from tests.core.stacking.skies import observe, total
from tests.scenes import QUICK_FLAGS, opened, provenance
from tests.services import call_api, of_run, wait_for


def test_each_input_is_a_task(prefect_api, bucket, tmp_path):
    files = [observe(tmp_path, name, size=40, turn=turn) for name, turn in (("a", 0), ("b", 20))]
    for file in tmp_path.iterdir():
        Objects.at(f"{bucket}/in").upload(file, file.name)
    stack_observations([f"{bucket}/in/*_img.fits"], f"{bucket}/out", weights=[1, 2])
    stored, read = opened(f"{bucket}/out"), lowcount.read(files, weights=[1, 2])
    assert stored.counts.equals(read.counts)
    assert stored.exposure.equals(read.exposure)

    def names():
        return {
            task["name"]
            for task in of_run(prefect_api, "task_runs", provenance(stored)["flow_run_id"])
        }

    wait_for(lambda: names() >= {"place a_img.fits", "place b_img.fits"}, "the tasks", 30)


def test_the_commands_go_through_the_flow(prefect_api, tmp_path):
    files = [observe(tmp_path, name, size=40) for name in "ab"]
    assert services.lowcount("stack", *files, tmp_path / "sum").returncode == 0
    assert opened(tmp_path / "sum").counts.sum() == total(*files)
    (tmp_path / "list.csv").write_text("source,group\na_img.fits,g\nb_img.fits,g")
    done = services.lowcount("survey", tmp_path / "list.csv", tmp_path / "out", *QUICK_FLAGS)
    assert done.returncode == 0, done.stderr
    result = opened(tmp_path / "out/g.zarr")
    assert result.counts.sum() == total(*files)
    assert provenance(result)["method"] == "nlmpf"
    assert call_api(f"{prefect_api}/flow_runs/{provenance(result)['flow_run_id']}")[
        "parent_task_run_id"
    ]


def test_a_list_of_parameters_keeps_no_secret():
    signed = {"sources": ["https://example.invalid/a.fits?key=hush"]}
    assert "hush" not in json.dumps(stack_observations.serialize_parameters(signed))
