import json
import os
import subprocess
import sys
import uuid

import numpy as np
import pytest
from prefect.blocks.system import Secret

from lowcount import InputError
from lowcount.core.store.objects import Objects
from lowcount.core.store.seal import find_damage
from lowcount.flows import denoise_cube, process_survey
from lowcount.flows.server.connection import ServerError
from tests import services
from tests.scenes import QUICK, QUICK_FLAGS, catalogue, cube_counts, opened, provenance, put_array
from tests.services import call_api, lowcount, of_run, running, wait_for


def test_each_observation_is_a_subflow_and_a_failure_fails_the_survey(prefect_api, tmp_path):
    for name, sign in (("a", 1), ("b", -1), ("c", 1)):
        put_array(tmp_path / f"in/{name}.npy", sign * cube_counts(1, 16))
    done = lowcount("survey", tmp_path / "in", tmp_path / "out", *QUICK_FLAGS)
    assert done.returncode == 1
    assert "1 of 3 observations failed" in done.stderr
    assert "Traceback" not in done.stderr
    subflow = provenance(opened(tmp_path / "out/a.npy.zarr"))["flow_run_id"]
    parent = call_api(f"{prefect_api}/flow_runs/{subflow}")["parent_task_run_id"]
    survey = call_api(f"{prefect_api}/task_runs/{parent}")["flow_run_id"]
    assert call_api(f"{prefect_api}/flow_runs/{survey}")["state_type"] == "FAILED"
    shown = {each["type"]: each["data"] for each in of_run(prefect_api, "artifacts", survey)}
    assert shown["progress"] == 100
    assert "2 done, 1 failed" in shown["markdown"]
    assert "negative" in shown["markdown"]


def test_credentials_may_come_from_a_block(prefect_api, bucket, monkeypatch):
    put_array(f"{bucket}/in/a.npy", cube_counts(1, 16))
    block = f"keys-{uuid.uuid4().hex}"
    keys = {"AWS_ACCESS_KEY_ID": services.KEY, "AWS_SECRET_ACCESS_KEY": services.SECRET}
    Secret(value=keys).save(block)
    places = f"{bucket}/in", f"{bucket}/out"
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")

    def survey(credentials):  # in a new process, which has no S3 client with the right key yet
        call = f"process_survey(*{places}, credentials={credentials!r}, **{QUICK})"
        command = [sys.executable, "-c", f"from lowcount.flows import process_survey; {call}"]
        return subprocess.run(command, capture_output=True, text=True)

    assert "check the credentials" in survey(None).stderr
    done = survey(block)
    assert done.returncode == 0
    assert services.SECRET not in done.stderr
    with pytest.raises(InputError, match="no Secret block named 'none'"):
        process_survey(*places, credentials="none", **QUICK)
    assert catalogue(places[1])["a.npy"]["state"] == "done"
    assert services.SECRET not in json.dumps(call_api(f"{prefect_api}/flow_runs/filter", {}))


@pytest.mark.slow
def test_a_killed_survey_ends_with_one_whole_result_for_each(prefect_api, bucket):
    names = [f"{number}/a.npy" for number in range(8)]
    for seed, name in enumerate(names):
        put_array(f"{bucket}/in/{name}", cube_counts(4, 24, seed))
    arguments = ("survey", f"{bucket}/in", f"{bucket}/out", *QUICK_FLAGS)
    results = Objects.at(f"{bucket}/out")

    def finished():
        return sorted(key for key in results.list_keys() if key.endswith(".zarr/zarr.json"))

    with running([services.BIN / "lowcount", *arguments], os.devnull):
        wait_for(lambda: len(finished()) >= 2, "two results")
    early = {key: results.read(key) for key in finished()}
    assert len(early) < len(names)
    assert lowcount(*arguments).returncode == 0
    assert finished() == [f"{name}.zarr/zarr.json" for name in names]
    assert {key: results.read(key) for key in early} == early
    rows = catalogue(results.location)
    assert list(rows) == names
    for seed, row in enumerate(rows.values()):
        assert not find_damage(Objects.at(row["result"]))[1]
        np.testing.assert_array_equal(opened(row["result"]).counts, cube_counts(4, 24, seed))


def test_a_subflow_that_the_server_refuses_is_begun_again(prefect_api, tmp_path, monkeypatch):
    put_array(tmp_path / "in/a.npy", cube_counts(1, 16))
    refusals = [ServerError("503")]

    def refusing(**parameters):
        if refusals:
            raise refusals.pop()
        return denoise_cube(**parameters)

    monkeypatch.setattr("lowcount.flows.survey.denoise_cube", refusing)
    process_survey(tmp_path / "in", tmp_path / "out", **QUICK)
    assert (refusals, catalogue(tmp_path / "out")["a.npy"]["state"]) == ([], "done")
