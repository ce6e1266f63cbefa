import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from tests.core.readers.samples import SKY, image, read, table

SHAPE = (18, 36)
CONE = {"DSTYP2": "POS(RA,DEC)", "DSVAL2": "CIRCLE(83.6,22,3)", "DSTYP1": "TIME", "DSVAL1": "TABLE"}
CENTRE = SkyCoord(83.6, 22, unit="deg")


def all_sky(projection, **cards):
    types = {"CTYPE1": f"GLON-{projection}", "CTYPE2": f"GLAT-{projection}"}
    scale = {"CDELT1": -10.0, "CDELT2": 10.0, "CRPIX1": 18.5, "CRPIX2": 9.5}
    return types | scale | {"CRVAL1": 0.0, "CRVAL2": 0.0} | cards


def on_sky(sky):
    return np.isfinite(WCS(sky).pixel_to_world_values(*np.indices(SHAPE)[::-1])[0])


def isotropic(number):
    """On a Fibonacci lattice, so that counts follow the solid angle without noise."""
    steps = np.arange(number) + 0.5
    return steps * 180 * (3 - 5**0.5) % 360, np.degrees(np.arcsin(2 * steps / number - 1))


def events(lon, lat, names=("L", "B"), **cards):
    return table("EVENTS", {names[0]: (lon, "deg"), names[1]: (lat, "deg")}, **cards)


@pytest.mark.parametrize("projection", ["AIT", "MOL", "SFL"])
def test_pixels_off_the_sky_are_masked(save, projection):
    seen = on_sky(sky := all_sky(projection))
    assert_array_equal(read(save(image(seen * 3, sky=sky))).mask[0], seen)
    seen[9, np.argmax(seen[9]) - 1] = True  # a photon on the rim is not lost
    assert_array_equal(read(save(image(seen * 3, sky=sky))).mask[0], seen)
    everywhere = read(save(image(np.ones(SHAPE), sky=sky)))
    assert "mask" not in everywhere.layers
    assert "counts lie off the sky" in everywhere.why


def test_a_cylindrical_map_may_start_at_its_reference_point(save):
    counts = np.zeros(SHAPE)
    counts[9, 3] = 1
    assert list(read(save(image(counts, sky=all_sky("CAR", CRPIX1=0.5)))).layers) == ["counts"]


@pytest.mark.parametrize("projection", [None, "CAR", "AIT", "MOL"])
def test_an_even_sky_of_events_has_an_even_flux(save, projection):
    grid = {"pixel_size": "10 deg"}
    if projection:
        grid = {"like": save(image(np.ones(SHAPE), sky=all_sky(projection)))}
    found = read(save(events(*isotropic(200_000))), **grid)
    seen = found.exposure > 0
    assert found.counts[seen].sum() == 200_000
    assert_array_equal(seen[0], on_sky(all_sky(projection or "CAR")))
    assert_allclose(found.counts[seen] / found.exposure[seen], 200_000 / 412.53, 0.15)
    assert found.exposure.sum() == pytest.approx(412.53, 0.003)


def test_the_cone_of_an_event_list(save):
    lon, lat = isotropic(3_000_000)
    near = (abs(lat - 22) < 4) & (abs(lon - 83.6) < 5)
    where = SkyCoord(lon[near], lat[near], unit="deg")
    where = where[where.separation(CENTRE).deg < 3]
    path = save(events(where.ra.deg, where.dec.deg, ("RA", "DEC"), **CONE))
    found = read(path, pixel_size="0.25 deg")
    apart = found.sky.pixel_to_world(*np.indices(found.shape[1:])[::-1]).separation(CENTRE).deg
    assert found.mask[0][apart < 3].all()
    assert not found.mask[0][apart > 3.18].any()
    assert found.counts[found.mask].sum() == len(where)
    assert found.exposure.sum() * 0.25**2 == pytest.approx(np.pi * 9, 0.01)


def test_the_cone_of_an_image_unless_its_counts_deny_it(save):
    sky = SKY | {"CDELT1": -0.25, "CDELT2": 0.25, "CRPIX1": 18.5, "CRPIX2": 9.5}
    apart = WCS(sky).pixel_to_world(*np.indices(SHAPE)[::-1]).separation(CENTRE).deg
    assert not read(save(image((apart < 3) * 1, sky=sky, **CONE))).mask[0][apart > 3.18].any()
    denied = read(save(image(np.ones(SHAPE), sky=sky, **CONE)))
    assert list(denied.layers) == ["counts"]
    assert "counts lie outside the cone" in denied.why
