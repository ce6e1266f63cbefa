"""Every WCS, as it is stored and exported, against astropy's reading of the input."""

import shutil
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

import lowcount
from lowcount.core.store.export import export_fits
from tests.core.readers.samples import SKY, bounds, image, photons, pixel_events, read

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
CUBE = photons((4, 60, 80))
POINT = {"CRVAL1": 83.6, "CRVAL2": 22.0, "CRPIX1": 31.0, "CRPIX2": 22.0}
TURNED = POINT | {"CD1_1": -8e-4, "CD1_2": 6e-4, "CD2_1": 6e-4, "CD2_2": 8e-4}
UPRIGHT = POINT | {"CD1_1": -1e-3, "CD2_2": 1e-3}
PV = {"PV1_0": 1e-3, "PV1_1": 1.01, "PV1_4": 0.2, "PV1_7": 0.5, "PV2_1": 0.99, "PV2_5": 0.3}
SIP = {"A_ORDER": 3, "B_ORDER": 2, "A_2_0": 1e-3, "A_1_2": 1e-5, "B_1_1": 2e-3}
PLATE = {
    **{"PLATEID": "A0B1", "PLTRAH": 5, "PLTRAM": 34, "PLTRAS": 30.0, "PLTDECSN": "+"},
    **{"PLTDECD": 22, "PLTDECM": 0, "PLTDECS": 50.0, "XPIXELSZ": 25.28, "YPIXELSZ": 25.28},
    **{"CNPIX1": 5000, "CNPIX2": 6000, **{f"PPO{n}": 177000.0 * (n % 3 == 0) for n in range(1, 7)}},
    **{f"AMD{axis}{n}": 0.0 for axis in "XY" for n in range(1, 21)},
    **{"AMDX1": 67.2, "AMDY1": 67.2, "AMDX3": 10.0, "AMDX4": 1e-2, "AMDY8": 2e-4},
}
OBSERVER = {"DSUN_OBS": 1.5e11, "HGLN_OBS": 0.5, "HGLT_OBS": -7.1, "RSUN_REF": 6.96e8}


def projected(code, names=("RA---", "DEC--")):
    return {"CTYPE1": names[0] + code, "CTYPE2": names[1] + code}


def iraf(kind):
    terms = f'"{kind}. 3. 3. 2. -0.1 0.1 -0.1 0.1 0.001 0.001 0.002 0.002 0.001 0.003 "'
    texts = f"wtype=tnx axtype=ra lngcor = {terms}", f"wtype=tnx axtype=dec latcor = {terms}"
    parts = ((n, at, text) for n, text in enumerate(texts, 1) for at in (0, 1))
    return {f"WAT{n}_00{at + 1}": text[68 * at : 68 * at + 68] for n, at, text in parts}


KINDS = {
    "plain": SKY | {"CROTA2": 30.0},
    "TPV": TURNED | projected("TPV") | PV,
    "TPV upright": UPRIGHT | projected("TPV") | PV,
    "TPV with CDELT": SKY | projected("TPV") | {"PV1_1": 1.0, "PV2_1": 1.0, "PV1_4": 1e-3},
    "TAN with PV": TURNED | projected("TAN") | PV,
    "SIP": TURNED | projected("TAN-SIP") | SIP,
    "SIP upright": UPRIGHT | projected("TAN-SIP") | SIP,
    "TNX": TURNED | projected("TNX") | iraf(3),
    "TNX Chebyshev": UPRIGHT | projected("TNX") | iraf(1),
    "ZPN": TURNED | projected("ZPN") | {"PV2_1": 1.0, "PV2_3": 300.0},
    "plate": PLATE,
    "plate and TAN": PLATE | TURNED | projected("TAN"),
    "latitude first": TURNED | projected("TAN-SIP", ("DEC--", "RA---")) | SIP | {"CRVAL1": 40.0},
    "Sun": SKY | projected("TAN", ("HPLN-", "HPLT-")) | {"CUNIT1": "arcsec", "CUNIT2": "arcsec"},
}


def exported(path, tmp_path, **options):
    """The header that is stored, and that of the export."""
    dataset = lowcount.read(path, **options)
    export_fits(dataset, tmp_path / "export.fits")
    assert "Warning" not in dataset.decisions + read(tmp_path / "export.fits").why
    if shutil.which("fitsverify"):
        report = subprocess.run(["fitsverify", tmp_path / "export.fits"], capture_output=True)
        assert b" 0 error(s)" in report.stdout, report.stdout.decode()
    return fits.Header.fromstring(dataset.wcs), fits.getheader(tmp_path / "export.fits")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("start", "binning", "cube"), [(0, 1, False), (6, 1, True), (6, 3, True)])
def test_corners_agree_with_astropy(save, tmp_path, kind, start, binning, cube):
    cards, swapped = KINDS[kind], kind.startswith("latitude")
    counts = CUBE.swapaxes(1, 2) if swapped else CUBE
    path = save(image(counts, sky=cards), bounds()) if cube else save(image(counts[0], sky=cards))
    truth = WCS(fits.Header(cards))
    corners = np.array([[0, 0], [0, 54], [72, 0], [72, 54]]) / binning - 0.5
    original = (corners + 0.5) * binning + start - 0.5
    order = slice(None, None, -1 if swapped else 1)
    expected = truth.all_pix2world(original[:, order], 0)[:, order]
    pixel = binning * abs(np.linalg.det(truth.pixel_scale_matrix)) ** 0.5
    headers = exported(path, tmp_path, crop=f"{start}:,{start}:", bin_pixels=binning)
    for header in (*headers, fits.Header.fromstring(read(tmp_path / "export.fits").wcs)):
        assert_allclose(WCS(header, naxis=2).all_pix2world(corners, 0), expected, 0, 1e-4 * pixel)


@pytest.mark.parametrize("kind", ["TPV", "SIP", "TNX"])
def test_events_fall_on_a_distorted_grid(save, kind):
    like = save(image(CUBE[0], sky=KINDS[kind]))
    y, x = (np.repeat(index.ravel(), CUBE[0].ravel()) for index in np.indices(CUBE.shape[1:]))
    places = WCS(fits.Header(KINDS[kind])).all_pix2world(x + 0.4, y - 0.4, 0)
    x, y = WCS(SKY).all_world2pix(np.append(places[0], 90), np.append(places[1], 30), 1)
    found = read(save(pixel_events(x, y)), like=like)
    assert_array_equal(found.counts, CUBE[:1])
    assert found.left_out == {"outside the sky grid": 1}


@pytest.mark.parametrize(
    ("cards", "doubt", "has_wcs"),
    [
        (SKY | projected("TAB") | {"PS1_0": "WCS-TAB", "PS1_1": "COORDS"}, "-TAB", False),
        (SKY | {"CPDIS1": "Lookup", "D2IMDIS1": "Lookup"}, "lookup tables", True),
        (SKY | projected("TNX") | {"WAT1_001": "wtype=tnx"}, "distortion terms", True),
        (SKY | projected("TPV", ("DEC--", "RA---")) | PV, "latitude first", True),
        ({"CTYPE1": "X", "CTYPE2": "Y", "CDELT1": 0.0}, "not valid", False),
        (SKY | {"LTM1_1": 0.0}, "LTM", True),
        (SKY | {"CTYPE1A": "RA---TAN", "CTYPE2A": "X"}, "alternate WCS A", True),
    ],
)
def test_what_cannot_be_kept_is_warned_of(save, cards, doubt, has_wcs):
    found = read(save(image(CUBE[0], sky=cards)))
    assert doubt in found.why.partition("Warning")[2]
    assert bool(found.wcs) == has_wcs


def test_terms_that_would_crash_wcslib(save):
    plate = read(save(image(CUBE[0], sky=PLATE))).wcs
    assert read(save(image(CUBE[0], sky=PLATE | {"AMDX15": 3.0}))).wcs == plate
    cards = dict(fits.Header.fromstring(plate).items()) | {"DQ2.AXIS.1": 99999}
    orders = {key: text.replace("3. 3. 2.", "-1 -1 0.") for key, text in iraf(3).items()}
    for damaged in (cards, KINDS["TNX"] | orders):
        assert "distortion terms" in read(save(image(CUBE[0], sky=damaged))).why


def test_stray_cards_of_a_plate_or_of_iraf_do_no_harm(save):
    stray = {"XPIXELSZ": 6.0, "WAT1_001": "wtype=tan axtype=ra", "PLATEID": "X"}
    assert read(save(image(CUBE[0], **stray))).wcs == read(save(image(CUBE[0]))).wcs


@pytest.mark.parametrize("sky", [SKY, {}])
@pytest.mark.parametrize("counts", [CUBE, CUBE[0]], ids=["cube", "image"])
def test_physical_coordinates_follow_crop_and_binning(save, tmp_path, sky, counts):
    cards = {"WCSNAMEP": "PHYSICAL", "CTYPE1P": "x", "CTYPE2P": "y"}
    for n, first in ((1, 4000.5), (2, 3000.5)):
        cards |= {f"CRPIX{n}P": 0.5, f"CRVAL{n}P": first, f"CDELT{n}P": 4.0}
        cards |= {f"LTM{n}_{n}": 0.25, f"LTV{n}": 0.5 - first / 4}
    for header in exported(
        save(image(counts, sky=sky, **cards)), tmp_path, crop="10:,4:", bin_pixels=2
    ):
        centre = [4000.5 + 4 * 11, 3000.5 + 4 * 5]  # of the first pixel
        assert_allclose(WCS(header, key="P", naxis=2).all_pix2world([[1, 1]], 1)[0], centre)
        assert_allclose([(1 - header[f"LTV{n}"]) / header[f"LTM{n}_{n}"] for n in (1, 2)], centre)


def test_binned_events_keep_their_own_pixels(save, tmp_path):
    events = save(pixel_events([101, 140], [201, 240], extra={"ENERGY": (np.ones(2), "keV")}))
    for header in exported(events, tmp_path, pixel_size="4 pix"):
        assert_allclose(WCS(header, key="P", naxis=2).all_pix2world([[1, 1]], 1), [[102.5, 202.5]])
        assert (header["LTM1_1"], header["LTV1"]) == pytest.approx((0.25, 1 - 102.5 / 4))


def test_a_solar_observer_is_exported(save, tmp_path):
    cards = OBSERVER | {"DATE-OBS": "2014-11-01T19:20:00", "WAVELNTH": 171}
    written = cards | {"DATE-OBS": "2014-11-01T19:20:00Z"}
    header = exported(save(image(CUBE[0], sky=KINDS["Sun"], **written)), tmp_path)[1]
    assert {key: header[key] for key in cards} == cards
