import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from tests.core.readers.samples import photons, read, refusal

STACK = photons((5, 20, 24)).astype("u2")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">", "bigtiff": True},
        {"imagej": True},
        {"imagej": True, "truncate": True},
        {"ome": True},
        {"metadata": None, "rowsperstrip": 3},
        {"compression": "lzw", "predictor": True},
        {"compression": "zlib", "tile": (16, 16), "byteorder": ">"},
        {"photometric": "minisblack", "planarconfig": "separate"},
    ],
)
def test_stacks(path, options):
    tifffile.imwrite(path, STACK, **options)
    found = read(path)
    assert_array_equal(found.counts, STACK)
    assert "Warning" not in found.why


def test_frames_that_were_appended(path):
    for frame in STACK:
        tifffile.imwrite(path, frame, append=True)
    assert_array_equal(read(path).counts, STACK)
    first, *others = map(Image.fromarray, STACK)
    first.save(path, save_all=True, append_images=others, compression="tiff_lzw")
    assert_array_equal(read(path).counts, STACK)


def test_what_is_no_stack_of_counts(path):
    colours = np.moveaxis(STACK[:3], 0, -1).astype("u1")
    tifffile.imwrite(path, colours, photometric="rgb")
    assert "colour picture" in refusal(path)
    assert_array_equal(read(path, spectral_axis=-1).counts, STACK[:3])
    tifffile.imwrite(path, colours[..., 0], compression="jpeg")
    assert "with loss" in refusal(path)
    for ome in (False, True):
        tifffile.imwrite(path, np.stack([STACK] * 2), ome=ome)
        assert "more than three axes" in refusal(path)


def test_a_detectors_gaps_are_masked(path):
    seen = STACK[0] != 3
    for gap, dtype, description in ((0xFFFFFFFF, "u4", ""), (-1, "i4", "# Detector: PILATUS 1M")):
        values = np.where(seen, STACK[0].astype("i8"), gap).astype(dtype)
        tifffile.imwrite(path, values, description=description)
        assert_array_equal(read(path).mask[0], seen)


@pytest.mark.parametrize("limit", ["max_pixels", "max_channels", "max_bytes", "max_header_bytes"])
def test_limits(path, limit):
    tifffile.imwrite(path, np.zeros((5, 200, 200), "u2"), compression="zlib")
    assert f"raise {limit}" in refusal(path, **{limit: 99_999 if limit == "max_bytes" else 4})
