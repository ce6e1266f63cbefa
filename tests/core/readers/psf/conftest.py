import pytest

from tests.core.readers.samples import SKY, bounds, image, photons

MIDDLE = {"CRPIX1": 24.5, "CRPIX2": 24.5}


@pytest.fixture
def plane(save):
    return save(image(photons((48, 48)), sky=SKY | MIDDLE))


@pytest.fixture
def cube(save):
    """Channels with edges at 1, 2, 4, 8 and 16 keV. The first has three times the counts."""
    counts = photons((1, 48, 48)).repeat(4, axis=0)
    counts[0] *= 3
    return save(image(counts, sky=SKY | MIDDLE), bounds())
