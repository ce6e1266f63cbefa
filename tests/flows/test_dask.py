import os
from contextlib import ExitStack

import dask
import numpy as np
import pytest
from prefect.blocks.system import Secret

from lowcount import InputError, ProcessingError
from lowcount.cli import main
from lowcount.core.store.objects import Objects
from lowcount.core.store.seal import find_damage
from lowcount.flows import denoise_cube, stack_observations
from tests.core.stacking.skies import observe, total
from tests.scenes import QUICK, cube_counts, cube_file, opened, put_array, run
from tests.services import BIN, KEY, SECRET, call_api, free_ports, lowcount, running, wait_for


@pytest.mark.slow
def test_a_killed_worker_changes_no_number(prefect_api, bucket, tmp_path):
    source = cube_file(tmp_path / "in.fits", channels=32, size=64)
    (port,) = free_ports(1)
    address = f"tcp://127.0.0.1:{port}"
    loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    flags = ("--method", "nlpca", "--block-channels", "1", "--dask", address)

    def worker(name):
        (tmp_path / name).mkdir()
        command = [BIN / "dask", "worker", address, "--nthreads", "1", "--no-nanny", *loopback]
        return running(command, tmp_path / f"{name}.log", cwd=tmp_path / name)

    def blocks():
        return len([key for key in Objects.at(bucket).list_keys("intensity") if "/c/" in key])

    expected = run(source, tmp_path / "direct", method="nlpca")
    with ExitStack() as stack:
        scheduler = [BIN / "dask", "scheduler", "--port", port, *loopback]
        stack.enter_context(running(scheduler, tmp_path / "scheduler.log"))
        with worker("doomed"):
            command = [BIN / "lowcount", "denoise", source, bucket, *flags]
            flow = stack.enter_context(running(command, tmp_path / "flow.log"))
            wait_for(lambda: blocks() >= 3 or flow.poll(), "the first worker's blocks")
        assert blocks() < 32
        stack.enter_context(worker("survivor"))
        assert flow.wait(300) == 0, (tmp_path / "flow.log").read_text()
        for seed in range(3):  # subflows share the cluster
            put_array(tmp_path / f"archive/{seed}.npy", cube_counts(4, 24, seed))
        survey = lowcount("survey", tmp_path / "archive", f"{bucket}-survey", *flags)
        assert survey.returncode == 0, survey.stderr
    np.testing.assert_array_equal(opened(bucket).intensity, expected.intensity)
    assert not find_damage(Objects.at(bucket))[1]


def test_dask_is_refused_for_a_direct_run(tmp_path, capsys):
    places = cube_file(tmp_path / "in.fits"), str(tmp_path / "out")
    assert main(["denoise", *places, "--dask", "tcp://127.0.0.1:1", "--direct"]) == 2
    assert "cannot use dask" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_scheduler_that_is_down_is_named_and_nothing_is_written(prefect_api, tmp_path):
    address = f"tcp://127.0.0.1:{free_ports(1)[0]}"
    source = cube_file(tmp_path / "in.fits")
    quickly = dask.config.set({"distributed.comm.timeouts.connect": "1s"})
    with quickly, pytest.raises(ProcessingError, match=address):
        denoise_cube(source, tmp_path / "out", dask=address)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_workers_use_the_keys_of_a_block_and_say_when_they_lack_the_destination(
    prefect_api, bucket, tmp_path
):
    source, address = cube_file(tmp_path / "in.fits"), f"tcp://127.0.0.1:{free_ports(1)[0]}"
    loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    scheduler = [BIN / "dask", "scheduler", "--port", address.rpartition(":")[2], *loopback]
    worker = [BIN / "dask", "worker", address, "--nthreads", "2", "--no-nanny", *loopback]
    Secret(value={"AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET}).save("for-dask")
    env, log = os.environ | {"AWS_SECRET_ACCESS_KEY": "wrong"}, tmp_path / "log"
    settings = QUICK | {"dask": address, "block_channels": 4}
    with running(scheduler, log), running(worker, log, env=env, cwd=tmp_path):
        # A process's memory is a disk that no other machine has.
        for unseen in (f"memory://{tmp_path.name}", bucket):
            with pytest.raises(
                InputError, match=f"Dask worker cannot see the destination {unseen}"
            ):
                denoise_cube(source, unseen, **settings)
        denoise_cube(source, bucket, destination_storage={"credentials": "for-dask"}, **settings)
        files = [observe(tmp_path, name, size=40) for name in "ab"]
        stack_observations(files, tmp_path / "sum", dask=address)
    assert opened(tmp_path / "sum").counts.sum() == total(*files)
    assert not find_damage(Objects.at(bucket))[1]
    assert SECRET not in log.read_text() + str(call_api(f"{prefect_api}/flow_runs/filter", {}))
