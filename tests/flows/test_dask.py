from contextlib import ExitStack

import dask
import numpy as np
import pytest

from lowcount import ProcessingError
from lowcount.core.store.objects import Objects
from lowcount.core.store.seal import find_damage
from lowcount.flows import denoise_cube
from tests.scenes import cube_counts, cube_file, opened, put_array, run
from tests.services import BIN, free_ports, lowcount, running, wait_for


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
            wait_for(lambda: blocks() >= 3, "the first worker's blocks")
        assert blocks() < 32
        stack.enter_context(worker("survivor"))
        assert flow.wait(300) == 0, (tmp_path / "flow.log").read_text()
        for seed in range(3):  # subflows share the cluster
            put_array(tmp_path / f"archive/{seed}.npy", cube_counts(4, 24, seed))
        survey = lowcount("survey", tmp_path / "archive", f"{bucket}-survey", *flags)
        assert survey.returncode == 0, survey.stderr
    np.testing.assert_array_equal(opened(bucket).intensity, expected.intensity)
    assert not find_damage(Objects.at(bucket))[1]


def test_dask_is_refused_for_a_direct_run(tmp_path):
    source = cube_file(tmp_path / "in.fits")
    done = lowcount("denoise", source, tmp_path / "out", "--dask", "tcp://127.0.0.1:1", "--direct")
    assert (done.returncode, "cannot use dask" in done.stderr) == (2, True)
    assert not (tmp_path / "out").exists()


def test_a_scheduler_that_is_down_is_named_and_nothing_is_written(prefect_api, tmp_path):
    address = f"tcp://127.0.0.1:{free_ports(1)[0]}"
    source = cube_file(tmp_path / "in.fits")
    quickly = dask.config.set({"distributed.comm.timeouts.connect": "1s"})
    with quickly, pytest.raises(ProcessingError, match=address):
        denoise_cube(source, tmp_path / "out", dask=address)
    assert not (tmp_path / "out").exists()
