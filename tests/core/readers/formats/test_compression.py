import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from tests.core.readers.samples import image, photons, read, refusal

CUBE = photons()


def zipped(path, files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return path


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_streams(tmp_path, save, module):
    np.savez(tmp_path / "a.npz", counts=CUBE)
    for plain in (save(image(CUBE)), tmp_path / "a.npz"):
        (tmp_path / "a").write_bytes(module.compress(plain.read_bytes()))
        assert_array_equal(read(tmp_path / "a").counts, CUBE)


def test_a_zip_of_one_file(tmp_path, save):
    data, path = save(image(CUBE)).read_bytes(), tmp_path / "a.zip"
    for files in ({"d/": "", "d/a": data, "__MACOSX/d/._a": "x"}, {"a.gz": gzip.compress(data)}):
        assert_array_equal(read(zipped(path, files)).counts, CUBE)
    assert "2 files (a, b)" in refusal(zipped(path, {"a": data, "b": data}))
    assert "unzip" in refusal(zipped(path, {"a": data}, zipfile.ZIP_BZIP2))


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "f4", "f8"])
def test_matlab_4(tmp_path, dtype):
    others = {"t": 3.0, "s": "text", "z": np.eye(3) * 1j, "p": scipy.sparse.eye(3).tocsc()}
    scipy.io.savemat(tmp_path / "a.mat", {**others, "a": CUBE[0].astype(dtype)}, format="4")
    assert_array_equal(read(tmp_path / "a.mat").counts, CUBE[:1])
    head = np.array([1000, 8, 10, 0, 2], ">i4").tobytes()
    (tmp_path / "b.mat").write_bytes(head + b"a\0" + CUBE[0].astype(">f8").tobytes("F"))
    assert_array_equal(read(tmp_path / "b.mat").counts, CUBE[:1])
