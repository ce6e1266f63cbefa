import shutil

import numpy as np

from lowcount.cli import main
from lowcount.core.tiling import tiles
from tests.scenes import cube_file, npy_file, run


def reproduce(folder, capsys):
    status = main(["reproduce", str(folder / "out"), str(folder / "again"), "--direct"])
    return status, "".join(capsys.readouterr())


def test_a_result_is_reproduced_from_any_folder(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cube_file(tmp_path / "in.fits")
    npy_file(tmp_path / "map.npy", np.tile(np.linspace(1, 2, 40), (40, 1)))
    run("in.fits", "out", exposure="map.npy", seed=3, errors=2, bin_channels=2)
    monkeypatch.chdir(tmp_path.parent)
    status, output = reproduce(tmp_path, capsys)
    assert (status, "every map is identical" in output) == (0, True)


def test_other_numbers_are_reported(tmp_path, capsys, monkeypatch):
    run(cube_file(tmp_path / "in.fits"), tmp_path / "out")
    monkeypatch.setattr(tiles.TileJob, "cut", lambda self, array, box: array * np.float32(1.01))
    status, output = reproduce(tmp_path, capsys)
    assert status == 1
    assert "The numbers differ.\n  intensity  by up to 0.0099" in output


def test_a_changed_input_is_named(tmp_path, capsys):
    run(cube_file(tmp_path / "in.fits"), tmp_path / "out")
    (tmp_path / "in.fits").unlink()
    cube_file(tmp_path / "in.fits", seed=1)
    status, output = reproduce(tmp_path, capsys)
    assert (status, "in.fits: has changed" in output) == (2, True)
    assert not (tmp_path / "again").exists()


def test_a_copy_is_no_reproduction(tmp_path, capsys):
    run(cube_file(tmp_path / "in.fits"), tmp_path / "out")
    shutil.copytree(tmp_path / "out", tmp_path / "again")
    status, output = reproduce(tmp_path, capsys)
    assert (status, "choose a new Zarr folder" in output) == (2, True)
