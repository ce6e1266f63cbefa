"""The wheel, installed away from the checkout and where nothing can be cached."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.scenes import QUICK_FLAGS, cube_file

ROOT = Path(__file__).parent.parent


@pytest.mark.slow
def test_an_installed_wheel_runs_without_a_writable_cache(tmp_path):
    site = tmp_path / "site"
    install = ["install", "--quiet", "--no-deps", "--no-build-isolation", "--no-compile"]
    subprocess.run([sys.executable, "-m", "pip", *install, "--target", site, ROOT], check=True)
    # Permissions do not stop root, but a file in the place of each cache folder does.
    for folder in {file.parent for file in site.rglob("*.py")}:
        (folder / "__pycache__").touch()
    env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    env |= {"PYTHONPATH": str(site), "HOME": os.devnull, "XDG_CACHE_HOME": os.devnull}

    def python(*arguments):
        done = subprocess.run(
            [sys.executable, *arguments], cwd=tmp_path, env=env, capture_output=True
        )
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout.decode()

    assert str(site) in python("-c", "import lowcount; print(lowcount.__file__)")
    python(
        "-m",
        "lowcount",
        "denoise",
        cube_file(tmp_path / "in.fits"),
        "out",
        "--direct",
        *QUICK_FLAGS,
    )
    python("-m", "lowcount", "report", "out", "out.html")
    assert (tmp_path / "out.html").stat().st_size
