import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from lowcount.core.base.errors import InputError
from tests.core.readers.samples import SKY, image, pixel_events, read, refusal, table, write

FIELD = SKY | {"CRPIX1": 30.5, "CRPIX2": 20.5}
PHYSICAL = {"LTM1_1": 0.25, "LTM2_2": 0.25, "LTV1": -100.0, "LTV2": -200.0}
Y, X = np.indices((40, 60)) + 1
DISC = np.hypot(X - 30.5, Y - 20.5) < 6.2
BOX = (abs(X - 33) < 5.5) & (abs(Y - 20) < 2.5)
RADIUS, BEARING = np.hypot(X - 30.2, Y - 20.1), np.degrees(np.arctan2(Y - 20.1, X - 30.2))


@pytest.fixture
def counts(save):
    return save(image(np.ones((40, 60)), sky=FIELD, **PHYSICAL))


@pytest.fixture
def file(tmp_path):
    def written(text, encoding="utf-8"):
        (tmp_path / "a.reg").write_bytes(text.encode(encoding))
        return tmp_path / "a.reg"

    return written


@pytest.mark.parametrize(
    ("text", "inside"),
    [
        ("image\ncircle(30.5,20.5,6.2)", DISC),
        ("global color=red\nimage ; circle 30.5 20.5 6.2 # text={a; b (c)} width=2", DISC),
        ("# Region file format: CIAO version 1.0\nCircle(522,882,24.8)", DISC),
        ("physical;circle(522,882,3.72')", DISC),
        ('fk5\ncircle(83.6,22,223.2")', DISC),
        ("icrs; circle(5h34m24s,+22d00m00s,0.062)", DISC),
        ("circle(05:34:24,+22:00:00,3.72')", DISC),
        ("circle(83.6d,22d,24.8)", DISC),
        ("fk5;circle(83.6,22,6.2i);text(83.6,22) # text={M1}", DISC),
        ("rotbox(532,880,20,44,90)", BOX),
        ("rectangle(510,870,554,890)", BOX),
        ("image;polygon(27.5,17.5,38.5,17.5,38.5,22.5,27.5,22.5)", BOX),
        ("image;circle(30.5,20.5,6.2);-box(33,20,11,5,0)", DISC & ~BOX),
        ("image;box(33,20,11,5) # include=0\ncircle(30.5,20.5,6.2)", DISC & ~BOX),
        ("circle(522,882,24.8)-box(532,880,44,20)", DISC & ~BOX),
        ("circle(522,882,24.8)*box(532,880,44,20)", DISC & BOX),
        ("circle(522,882,24.8)+box(532,880,44,20)", DISC | BOX),
        ("field()*!circle(522,882,24.8)", ~DISC),
        ("image;annulus(30.2,20.1,3,5,9)", (RADIUS > 3) & (RADIUS < 9)),
        ("image;ellipse(30.2,20.1,3,3,9,9,40)", (RADIUS > 3) & (RADIUS < 9)),
        ("image;pie(30.2,20.1,0,9,300,40)", (abs(BEARING + 10) < 50) & (RADIUS < 9)),
        ("image;panda(30.2,20.1,10,90,2,3,9,1)", (abs(BEARING - 50) < 40) & (abs(RADIUS - 6) < 3)),
        ("image;point(7.2,9.4) # point=x", (X == 7) & (Y == 9)),
        ("image;circle(7.4,9.4,0.1)", (X == 7) & (Y == 9)),
    ],
)
def test_shapes_are_kept_or_left_out(counts, file, text, inside):
    assert_array_equal(read(counts, mask=file(text)).mask[0], inside)
    assert_array_equal(read(counts, exclude=file(text)).mask[0], ~inside)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("cards", [{}, {"CROTA2": 35.0}])
@pytest.mark.parametrize(
    "text",
    [
        'fk5;ellipse(83.62,22.01,500",200",30)',
        "fk4;box(82.85,21.97,0.3,0.1,70)",
        "galactic;ellipse(184.55,-5.8,0.15,0.05,20)",
        "icrs;polygon(83.51,21.9,83.73,21.93,83.62,22.11)",
        "image;ellipse(22.3,18.1,12,5,384.3)",
    ],
)
def test_the_package_regions_agrees(save, file, text, cards):
    (region,) = pytest.importorskip("regions").Regions.parse(text, format="ds9")
    region = region if text.startswith("image") else region.to_pixel(WCS(FIELD | cards))
    expected = region.to_mask("center").to_image((40, 60)) > 0
    found = read(save(image(np.ones((40, 60)), sky=FIELD | cards)), mask=file(text)).mask[0]
    assert expected.sum() > 100
    assert (found != expected).sum() <= 1


def test_a_list_of_minus_signs_is_cut_out_either_way(counts, file):
    for role in ("mask", "exclude"):
        found = read(counts, **{role: file("-circle(522,882,24.8)\r\n", "utf-16")})
        assert_array_equal(found.mask[0], ~DISC)


def test_regions_are_drawn_before_crop_and_binning(counts, file):
    found = read(counts, exclude=file("image;circle(30.5,20.5,6.2)"), crop="10:,4:", bin_pixels=2)
    assert_array_equal(found.counts[0], (~DISC)[4:, 10:].reshape(18, 2, 25, 2).sum(axis=(1, 3)))


def test_regions_narrow_the_mask_of_a_dataset(save, file):
    dataset = save(image(np.ones((40, 60)), "COUNTS", FIELD), image(BOX * 1, "MASK_SAFE", FIELD))
    assert_array_equal(read(dataset, mask=file("circle(30.5,20.5,6.2)")).mask[0], BOX & DISC)


def test_physical_regions_on_events(save, file):
    events = save(pixel_events(X.ravel() + 100, Y.ravel() + 200))
    found = read(events, exclude=file("box(130.5,220.5,8,4)"), pixel_size="2 pix")
    assert (found.counts * ~found.mask).sum() == 32
    angles = save(table("EVENTS", {"RA": (X.ravel() / 9, "deg"), "DEC": (Y.ravel() / 9, "deg")}))
    assert "events have none" in refusal(angles, exclude=file("circle(1,2,3)"))


def test_a_fits_region_table(counts, tmp_path):
    columns = [
        fits.Column("SHAPE", "16A", array=["Circle", "!RotBox", "polygon"]),
        fits.Column("X", "4D", array=[[522, 0, 0, 0], [532, 0, 0, 0], [402, 410, 402, 402]]),
        fits.Column("Y", "4D", array=[[882, 0, 0, 0], [880, 0, 0, 0], [802, 802, 809, 802]]),
        fits.Column("R", "2D", array=[[24.8, 0], [20, 44], [0, 0]]),
        fits.Column("ROTANG", "D", array=[0, 90, 0]),
        fits.Column("COMPONENT", "I", array=[1, 1, 2]),
    ]
    path = write(tmp_path / "r.fits", fits.BinTableHDU.from_columns(columns, name="REGION"))
    assert_array_equal(read(counts, mask=path).mask[0], DISC & ~BOX | (X + Y == 2))
    assert "holds no image" in refusal(path)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("circle(1,2)", "line 1"),
        ("image\n\ncircel(1,2,3)", "line 3"),
        ("circle(1,2,-3)", "negative"),
        ("circle(1,2,nan)", "not a number"),
        ("circle(1,2,3", "not a shape"),
        ("fk5;circle(4096,4096,3)", "no position on the sky"),
        ("detector;circle(1,2,3)", "detector"),
        ("image;circle(900,900,3)", "hold no pixel"),
        ("# nothing", "no region"),
    ],
)
def test_refusals(counts, file, text, cause):
    assert cause in refusal(counts, mask=file(text))


def test_regions_that_miss_are_warned_of(counts, save, file):
    assert "none of its shapes" in read(counts, exclude=file("fk5;circle(263,-22,1)")).why
    assert "no WCS" in refusal(save(image(X, sky={})), exclude=file("fk5;circle(1,2,3)"))


NUMBERS = st.sampled_from(
    ["0", "1", "30", "22", "83.6", "-4", "1e14", "1e-300", "1e999", "3'", '9"', "2i", "2p", "90d"]
) | st.sampled_from(["5:34:24", "-0:0:1", "5h1m1s", "1r", "x", ""])
NAMES = "circle ellipse box polygon annulus pie panda epanda rectangle point field line sector"
SHAPES = st.builds(
    lambda sign, name, numbers: f"{sign}{name}({','.join(numbers)})",
    st.sampled_from(["", "", "\n", ";", "-", "*", "+", "&!"]),
    st.sampled_from(NAMES.split()),
    st.lists(NUMBERS, max_size=9),
)
WORDS = st.sampled_from(["fk5;", "image\n", "galactic;", "wcs;", "fk4;", "physical;", "#", "||"])


@settings(
    max_examples=400, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
@given(st.lists(WORDS | SHAPES | SHAPES | st.text(max_size=3), min_size=1, max_size=3).map("".join))
def test_any_text_gives_a_mask_or_a_refusal(counts, file, text):
    try:
        outcome = read(counts, exclude=file(text)).mask.shape
    except InputError as error:
        outcome = "a.reg" in str(error) and len(str(error)) < 400
    assert outcome in (True, (1, 40, 60))
