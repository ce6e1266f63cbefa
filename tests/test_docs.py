"""The examples in the manual run, in order, and its links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import lowcount.flows
from lowcount.core.methods import METHODS, get_method
from lowcount.core.readers.options import ReadOptions
from lowcount.core.run.settings import read_config
from lowcount.core.run.survey_options import SurveyOptions
from lowcount.core.survey.manifest import read_manifest
from tests.scenes import cube_file, request_for, run
from tests.services import BIN

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SET_UP = ("make ", "pip ", "git ", "source ")  # what made the environment that the tests run in


def blocks(page, languages):
    return re.findall(rf"^```({languages})\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The files that the examples speak of: a small demo, and events with their exposure map."""
    folder = tmp_path_factory.mktemp("docs")
    (folder / "demo").mkdir()
    run(cube_file(folder / "demo/remnant.fits"), folder / "demo/remnant.zarr", method="auto")
    sky = {"CTYPE1": "RA---TAN", "CRVAL1": 83.6, "CRPIX1": 24.5, "CDELT1": -0.002}
    sky |= {"CTYPE2": "DEC--TAN", "CRVAL2": 22.0, "CRPIX2": 24.5, "CDELT2": 0.002, "BUNIT": "s"}
    fits.writeto(folder / "expmap.fits", np.full((48, 48), 2e4), fits.Header(sky))
    rng = np.random.default_rng(0)
    columns = [
        fits.Column("RA", "D", "deg", array=rng.normal(83.6, 0.01, 3000)),
        fits.Column("DEC", "D", "deg", array=rng.normal(22.0, 0.01, 3000)),
        fits.Column("ENERGY", "D", "keV", array=rng.uniform(0.5, 7, 3000)),
    ]
    fits.BinTableHDU.from_columns(columns, name="EVENTS").writeto(folder / "events.fits")
    return folder


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "sh|python")], ids=lambda p: p.name)
def test_the_examples_run(page, folder, prefect_api):
    env = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    for language, code in blocks(page, "sh|python"):
        lines = [line for line in code.splitlines() if not line.startswith(SET_UP)]
        (folder / "example").write_text("\n".join(lines), "utf-8")
        command = ["bash", "-e"] if language == "sh" else [sys.executable]
        done = subprocess.run([*command, "example"], cwd=folder, env=env, capture_output=True)
        assert done.returncode == 0, f"{code}\n{done.stderr.decode()}"


def test_the_example_manifest_and_configuration_are_valid(tmp_path):
    ((_, manifest),) = blocks(ROOT / "docs/production.md", "csv")
    (tmp_path / "list.csv").write_text(manifest)
    settings = [entry.settings for entry in read_manifest(str(tmp_path / "list.csv"))]
    settings.append(read_config(str(ROOT / "deployments/example.toml")))
    recipes = [request_for("in", "out", **{"method": "auto"} | each).recipe for each in settings]
    assert [recipe.options.get("rank") for recipe in recipes] == [None, 3, 4]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_every_option_and_public_name_is_in_the_manual():
    def text(name):
        return (ROOT / "docs" / f"{name}.md").read_text("utf-8")

    expected = {
        "inputs": ReadOptions.model_fields,
        "methods": [name for method in METHODS for name in get_method(method).options.model_fields],
        "production": [f"--{name.replace('_', '-')}" for name in SurveyOptions.model_fields],
        "architecture": [*lowcount.__all__, *lowcount.flows.__all__],
    }
    missing = [
        name for page, names in expected.items() for name in names if f"`{name}" not in text(page)
    ]
    assert not missing
