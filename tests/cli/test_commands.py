import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from lowcount import read
from lowcount.cli import main
from lowcount.core.run.start import start
from tests import services
from tests.scenes import (
    QUICK_FLAGS,
    cube_counts,
    cube_file,
    npy_file,
    opened,
    provenance,
    request_for,
    run,
    snapshot,
)


@pytest.fixture
def lowcount(capsys, tmp_path, monkeypatch):
    """Run a command in a folder that holds `in.fits`. Gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    cube_file(tmp_path / "in.fits")
    return lambda *arguments: (main(list(map(str, arguments))), *capsys.readouterr())


@pytest.mark.parametrize("driver", [(), ("--direct",)])
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["missing.fits"], ["missing.fits", "no such file"]),
        (["empty.fits"], ["empty.fits", "empty"]),
        (["cut.fits"], ["cut.fits", "truncated"]),
        (["text.fits"], ["text.fits", "not a FITS"]),
        (["negative.npy"], ["negative.npy", "negative"]),
        (["halves.npy"], ["halves.npy", "fractional"]),
        (["in.fits", "--method", "nlpca", "--set", "rnak=3"], ["rnak", "rank"]),
        (["in.fits", "--method", "nlpca", "--set", "rank"], ["NAME=VALUE"]),
        (["in.fits", "--method", "nlpca", "--set", "rank=-1"], ["rank=-1"]),
        (["in.fits", "--method", "bm3d"], ["bm3d", "nlpca"]),
        (["in.fits", "--wokers", "2"], ["--wokers", "--workers"]),
        (["in.fits", "--workers", "two"], ["workers", "integer"]),
        (["in.fits", "--config", "none.toml"], ["none.toml", "no such file"]),
        (["in.fits", "--exposure", ""], ["exposure", "empty"]),
        (["in.fits", "--exposure", "none.fits"], ["none.fits", "no such file"]),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(lowcount, tmp_path, driver, arguments, words):
    Path("empty.fits").touch()
    Path("cut.fits").write_bytes(Path("in.fits").read_bytes()[:9000])
    Path("text.fits").write_text("photons\n" * 500)
    npy_file("negative.npy", -np.ones((8, 8), int))
    npy_file("halves.npy", np.full((8, 8), 0.5))
    before = sorted(tmp_path.rglob("*"))
    status, output, errors = lowcount("denoise", arguments[0], "out", *arguments[1:], *driver)
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert all(word in errors for word in words), errors
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.slow
@pytest.mark.parametrize("variable", ["AWS_SECRET_ACCESS_KEY", "AWS_ACCESS_KEY_ID"])
@pytest.mark.parametrize("side", ["input", "output"])
def test_a_wrong_s3_key_is_named_and_not_shown(tmp_path, bucket, variable, side):
    local = cube_file(tmp_path / "in.fits"), tmp_path / "out"
    places = (f"{bucket}/in.fits", local[1]) if side == "input" else (local[0], bucket)
    done = services.lowcount("denoise", *places, *QUICK_FLAGS, "--direct", **{variable: "wrong123"})
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert bucket in done.stderr
    assert "credentials" in done.stderr
    assert "wrong123" not in done.stderr
    assert not snapshot(bucket)
    assert not local[1].exists()


def test_flags_take_precedence_over_the_configuration(lowcount):
    Path("run.toml").write_text('method = "nlmpf"\nseed = 4\n[options]\nsearch = 5\npatch = 3')
    flags = ("--config", "run.toml", "--set", "search=7", "--channels", "2:5", "--direct")
    assert lowcount("denoise", "in.fits", "out", *flags)[0] == 0
    dataset = opened("out")
    record = provenance(dataset)
    assert (record["seed"], record["options"]["search"], record["options"]["patch"]) == (4, 7, 3)
    np.testing.assert_array_equal(dataset.counts, cube_counts()[2:5])


def test_ingested_counts_denoise_as_their_file_does(lowcount, place):
    exposure = npy_file("map.npy", np.tile(np.linspace(0, 2, 40), (40, 1)))
    assert lowcount("ingest", "in.fits", place, "--exposure", exposure)[0] == 0
    assert opened(place).equals(read("in.fits", exposure=exposure))
    stored, direct = run(place, "a"), run("in.fits", "b", exposure=exposure)
    assert stored.drop_vars("seconds").equals(direct.drop_vars("seconds"))
    assert stored.attrs["keywords"] == direct.attrs["keywords"]


def test_inspect_tells_inputs_results_and_unfinished_runs_apart(lowcount):
    run("in.fits", "result")
    start(request_for("in.fits", "unfinished"))
    for location, kind in (("in.fits", "input"), ("result",) * 2, ("unfinished",) * 2):
        facts = json.loads(lowcount("inspect", location, "--json")[1])
        assert (facts["kind"], facts["shape"]) == (kind, [8, 40, 40])
        assert facts["counts"] == cube_counts().sum()
        assert "0.5 to 8 keV" in lowcount("inspect", location)[1]


@pytest.mark.parametrize("command", [["verify"], ["export", "x.fits"], ["report", "x.html"]])
@pytest.mark.parametrize(
    ("result", "cause"), [("none", "no such"), ("in.fits", "not a Zarr"), ("begun", "unfinished")]
)
def test_what_is_no_result_is_named(lowcount, command, result, cause):
    start(request_for("in.fits", "begun"))
    status, _, errors = lowcount(command[0], result, *command[1:])
    assert status == 2
    assert f"{result}: " in errors
    assert cause in errors


def test_methods_lists_options_with_their_help(lowcount):
    assert "msvst" in lowcount("methods")[1]
    assert "p_value=" in lowcount("methods", "msvst")[1]


def test_help_imports_no_numeric_library():
    command = [sys.executable, "-X", "importtime", "-m", "lowcount", "denoise", "--help"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert "--energy-edges" in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "pydantic" in imported
    assert not imported & {"numpy", "prefect", "astropy"}


def test_a_terminal_gets_a_bar_and_a_pipe_gets_lines(lowcount):
    assert "Denoising: 8 of 8\n" in lowcount("denoise", "in.fits", "a", *QUICK_FLAGS, "--direct")[2]
    screen, terminal = pty.openpty()
    command = [services.BIN / "lowcount", "denoise", "in.fits", "b", *QUICK_FLAGS, "--direct"]
    shown = b""
    with subprocess.Popen(command, stderr=terminal, env=os.environ | {"TERM": "xterm"}):
        while b"Wrote" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen)
    os.close(terminal)
    assert "━" in shown.decode()
