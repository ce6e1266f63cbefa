import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import fsspec
import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
import zarr
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from zarr.codecs import BloscCodec, GzipCodec, ZstdCodec

from lowcount.core.base.errors import ProcessingError
from lowcount.core.readers import raw
from tests.core.readers.samples import EDGES, SKY, photons, read, refusal, same_sky

CUBE = photons()
LAST = np.moveaxis(CUBE, 0, -1)


@pytest.fixture(autouse=True)
def _many_blocks(monkeypatch):
    monkeypatch.setattr(raw, "PIECE", 100)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("axis", [0, 1, -1])
def test_npy_in_any_order(tmp_path, order, axis):
    np.save(tmp_path / "a.npy", np.moveaxis(CUBE, 0, axis).astype(">i2", order=order))
    assert_array_equal(read(tmp_path / "a.npy", spectral_axis=axis or None).counts, CUBE)


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ((1, 1), (1, 1, 1)),
        ((1, 7), (1, 1, 7)),
        ((5, 7, 1), (1, 5, 7)),
        ((5, 1, 7), (5, 1, 7)),
        ((1, 3, 5, 7), (3, 5, 7)),
        ((3, 1, 5, 7), (3, 5, 7)),
        ((1, 1, 5, 7), (1, 5, 7)),
    ],
)
def test_degenerate_axes(tmp_path, shape, expected):
    np.save(tmp_path / "a.npy", photons(shape))
    assert_array_equal(read(tmp_path / "a.npy").counts, photons(shape).reshape(expected))


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.ones(5), "not an image"),
        (np.ones((0, 5)), "not an image"),
        (np.ones((2, 3, 4, 5)), "more than three"),
        (np.ones((32, 32, 3)), "spectral_axis"),
        (np.ones((3, 3), complex), "not real numbers"),
        (np.full((3, 3), "a"), "not real numbers"),
    ],
)
def test_arrays_that_are_no_cube(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    assert cause in refusal(tmp_path / "a.npy")


class Marker:
    """Unpickling it makes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize(("save", "name"), [(np.save, "a.npy"), (np.savez, "a.npz")])
def test_pickles_are_never_loaded(tmp_path, save, name):
    save(tmp_path / name, np.full((2, 2), Marker(tmp_path / "loaded"), object))
    assert "pickled" in refusal(tmp_path / name)
    assert not (tmp_path / "loaded").exists()


def test_a_zarr_pickle_codec_is_never_run(tmp_path):
    from numcodecs import Pickle

    zarr.create_array(tmp_path / "a", data=CUBE, zarr_format=2, compressors=Pickle())
    assert "pickle" in refusal(tmp_path / "a").removeprefix(str(tmp_path))


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz(tmp_path, save):
    path = tmp_path / "a.npz"
    save(path, counts=CUBE, exposure=CUBE[0] + 1.0, energies=EDGES)
    assert_array_equal(read(path).exposure[0], CUBE[0] + 1)
    save(path, one=CUBE, two=CUBE + 1, energies=EDGES)
    assert "one (4×8×10), two (4×8×10)" in refusal(path)
    assert_array_equal(read(path, hdu="two").counts, CUBE + 1)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("dtype", ["u1", "i4", "f8"])
def test_matlab_5(tmp_path, compressed, dtype):
    others = {"t": 3.0, "e": EDGES, "s": "text", "r": {"a": 1}, "p": scipy.sparse.eye(3).tocsc()}
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {**others, "long_name": LAST.astype(dtype)}, do_compression=compressed)
    assert_array_equal(read(path).counts, CUBE)
    assert "not a full real array" in refusal(path, hdu="p")
    scipy.io.savemat(path, {"a": np.uint8([[1, 2], [3, 4]])}, do_compression=compressed)
    assert read(path).counts.tolist() == [[[1, 2], [3, 4]]]


def save_matlab_73(path, **dataset):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("cube", **dataset).attrs["MATLAB_class"] = np.bytes_("double")
        file["elsewhere"] = h5py.ExternalLink("other.h5", "/x")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


@pytest.mark.parametrize("layout", [{}, {"chunks": (3, 3, 3), "compression": "gzip"}])
def test_matlab_73(tmp_path, layout):
    path = save_matlab_73(tmp_path / "a.mat", data=LAST.T.astype(float), **layout)
    assert_array_equal(read(path).counts, CUBE)


def test_a_huge_matlab_73_or_zarr_array(tmp_path):
    huge = {"shape": (10**5,) * 3, "dtype": "u1", "chunks": (9, 9, 9)}
    assert "max_pixels" in refusal(save_matlab_73(tmp_path / "a.mat", **huge))
    zarr.create_array(tmp_path / "a", **huge)
    assert "max_pixels" in refusal(tmp_path / "a")
    zarr.create_array(tmp_path / "b", shape=(4, 4), dtype="u1", chunks=(10**6, 10**6))
    assert "chunks" in refusal(tmp_path / "b")


def test_a_zarr_digest_follows_content_alone(tmp_path):
    digests = []
    for index, (data, chunks) in enumerate(
        [(CUBE, (3, 3, 3)), (CUBE, (1, 8, 10)), (CUBE + 1, "auto")]
    ):
        zarr.create_array(tmp_path / str(index), data=data, chunks=chunks)
        found = read(tmp_path / str(index))
        assert_array_equal(found.counts, data)
        digests.append(found.inputs[0].sha256)
    assert digests[0] == digests[1] != digests[2]


@pytest.mark.parametrize("version", [2, 3])
def test_an_xarray_group(tmp_path, version):
    counts = np.where(CUBE == 3, np.nan, CUBE)
    dataset = xr.Dataset(
        {
            "counts": (("x", "y", "band"), counts.T),
            "intensity": (("band", "y", "x"), CUBE + 0.5),
            "exposure": (("y", "x"), CUBE[0] + 1.0, {"units": "s"}),
            "mask": (("y", "x"), CUBE[1] > 0),
        },
        {"energy": ("band", EDGES[:4], {"units": "MeV"})},
        {"wcs": WCS(SKY).to_header_string(), "keywords": {"OBJECT": "M1"}},
    )
    encoding = {"counts": {"dtype": "i2", "_FillValue": -1}}
    dataset.to_zarr(tmp_path / "a", zarr_format=version, consolidated=False, encoding=encoding)
    found = read(tmp_path / "a")
    assert_array_equal(found.counts, np.nan_to_num(counts))
    assert_array_equal(found.mask, (CUBE != 3) & (CUBE[1] > 0))
    assert_allclose(found.axis["energy"], EDGES[:4] * 1000)
    assert (found.exposure.shape, found.exposure_unit) == ((1, 8, 10), "s")
    assert found.keywords == {"OBJECT": "M1"}
    assert same_sky(found.sky, WCS(SKY), (1, 2), (1, 2))


def test_own_stores_must_be_whole(tmp_path):
    path = tmp_path / "a"
    group = zarr.create_group(path, attributes={"lowcount_format": 1})
    group.create_array("counts", data=CUBE, chunks=(1, 8, 10))
    assert_array_equal(read(path).counts, CUBE)
    shutil.rmtree(path / "counts/c/2")
    zarr.create_group(path / "_lowcount")
    assert "missing" in refusal(path)
    shutil.rmtree(path / "_lowcount")
    (path / "zarr.json").unlink()
    assert "not a Zarr store" in refusal(path)
    zarr.create_group(path / "_lowcount")
    assert "unfinished" in refusal(path)


@pytest.mark.parametrize("codec", [GzipCodec(), ZstdCodec(), BloscCodec(cname="zstd")])
def test_a_zarr_chunk_that_expands_too_far(tmp_path, codec):
    for name, side in (("small", 4), ("large", 2000)):
        ones = np.ones((side, side), "u1")
        zarr.create_array(tmp_path / name, data=ones, chunks=ones.shape, compressors=codec)
    assert read(tmp_path / "small").counts.sum() == 16
    shutil.copy(tmp_path / "large/c/0/0", tmp_path / "small/c/0/0")
    assert "expands past" in refusal(tmp_path / "small")


def test_sharded_zarr(tmp_path):
    zarr.create_array(tmp_path / "a", data=CUBE, chunks=(1, 2, 5), shards=(2, 4, 10))
    assert_array_equal(read(tmp_path / "a").counts, CUBE)


def test_an_outage_is_not_taken_for_damage(tmp_path, monkeypatch):
    async def refuse(*_):
        raise ConnectionError("connection reset")

    zarr.create_array(tmp_path / "a", data=CUBE)
    monkeypatch.setattr(zarr.storage.LocalStore, "get", refuse)
    with pytest.raises(ProcessingError, match="connection reset"):
        read(tmp_path / "a")


def test_an_object_store(bucket):
    with fsspec.open(f"{bucket}/a.npy", "wb") as file:
        np.save(file, CUBE)
    group = zarr.create_group(f"{bucket}/b.zarr")
    group.create_array("exposure", data=CUBE + 1)
    found = read(f"{bucket}/a.npy", exposure=f"{bucket}/b.zarr/")
    assert_array_equal(found.counts, CUBE)
    assert_array_equal(found.exposure, CUBE + 1)
    assert "no such file" in refusal(f"{bucket}/c.npy")


def test_a_signed_address_keeps_its_secret(tmp_path):
    class Quiet(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

    np.savez(tmp_path / "a.npz", one=CUBE, two=CUBE + 1)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Quiet, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            url = f"http://127.0.0.1:{server.server_port}/a.npz"
            found = read(f"{url}?signature=secret[one]", exposure=f"{url}?signature=secret[two]")
            messages = refusal(f"{url}?signature=secret") + refusal(f"{url}x?signature=secret")
        finally:
            server.shutdown()
    assert_array_equal(found.exposure, found.counts + 1)
    assert "secret" not in f"{found.inputs} {found.why} {messages}"


def test_urls(tmp_path):
    folder = f"memory://{tmp_path.name}"
    with fsspec.open(f"{folder}/a.npy", "wb") as file:
        np.save(file, CUBE)
    zarr.create_array(f"{folder}/b.zarr", data=CUBE[0])
    found = read(f"{folder}/a.npy", exposure=f"{folder}/b.zarr")
    assert_array_equal(found.counts, CUBE)
    assert [file.role for file in found.inputs] == ["counts", "exposure"]
    assert refusal(f"{folder}/c.npy?key=secret") == f"{folder}/c.npy: no such file"


@pytest.mark.parametrize(
    ("cards", "digest"),
    [
        ({"CROTA2": 23.0, "EQUINOX": 2000.0}, "54c12049f7d1cf25"),
        ({"CUNIT1": "arcsec", "CUNIT2": "arcsec", "PC1_2": 0.1, "LTV1": 3.0}, "f5e6dd915ca0d2dc"),
    ],
)
def test_a_zarr_digest_is_that_of_release_0_1(tmp_path, cards, digest):
    """Or results that were made from such a store would no longer count as done."""
    attributes = {"wcs": fits.Header(SKY | cards).tostring()}
    dataset = xr.Dataset({"counts": (("y", "x"), np.eye(4))}, attrs=attributes)
    encoding = {"counts": {"dtype": "i2", "_FillValue": -1}}
    dataset.to_zarr(tmp_path / "a", consolidated=False, encoding=encoding)
    assert read(tmp_path / "a").inputs[0].sha256[:16] == digest
