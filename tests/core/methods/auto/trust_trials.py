"""Simulated X-ray skies that show what an estimate invents and what it loses.

Each trial takes a `view`: a function from a true sky and a generator to the counts drawn from it
and their estimate, both at full exposure. The benchmark and the tests share them.
"""

import warnings

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.optimize import brentq
from scipy.special import kl_div

from lowcount import denoise


class Field:
    """A square of sky to which point sources of a stated significance are added."""

    def __init__(self, sky, size, *, winged):
        self.sky, self.winged = sky, winged
        self.truth = np.full((size, size), float(sky))

    def distance(self, place):
        rows, columns = np.indices(self.truth.shape)
        return np.hypot(rows - place[0], columns - place[1])

    def add(self, place, width, sigmas):
        """Add the source whose expected likelihood ratio is `sigmas`, and return its counts."""
        radii = self.distance(place) / width
        shape = (1 + radii**2 / 3.24) ** -2.2 if self.winged else np.exp(-(radii**2) / 2)
        near = shape[radii < 15]
        peak = brentq(lambda a: 2 * kl_div(self.sky + a * near, self.sky).sum() - sigmas**2, 0, 1e6)
        self.truth += peak * shape
        return peak * shape.sum()


def plain(truth, rng, background=None, **options):
    counts = rng.poisson(truth)
    return counts, _estimate(counts, background=background, **options)


def _estimate(counts, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*background", UserWarning)  # it is wrong on purpose
        return denoise(counts, workers=1, **options)


def across_seams(truth, rng, background=None):
    return plain(truth, rng, background, tile=len(truth) // 2)


def through_exposure(truth, rng, background=None):
    """Vignetting by a fifth and two chip gaps, in which the truth stands in."""
    y, x = np.indices(truth.shape) / len(truth) - 0.5
    exposure = (1.07 - 0.45 * (x**2 + y**2)) * (abs(abs(x - 0.02) - 0.41) > 0.008)
    counts = rng.poisson(truth * exposure)
    background = None if background is None else background * exposure
    estimate = _estimate(counts, exposure=exposure, background=background)
    return [
        np.divide(a, exposure, out=truth.copy(), where=exposure > 0) for a in (counts, estimate)
    ]


def summed_over_channels(truth, rng, background=None):
    spectrum = np.array([0.3, 0.25, 0.2, 0.12, 0.08, 0.05])[:, None, None]
    background = None if background is None else background * spectrum
    return [cube.sum(axis=0) for cube in plain(truth * spectrum, rng, background)]


VIEWS = plain, through_exposure, across_seams, summed_over_channels


def _near_middle(size, rng):
    """A place on or beside the seams of `across_seams`."""
    return size / 2 + rng.uniform(-6, 6, 2)


def between_sources(view, rng, sky, width, *, winged, size=256):
    """False peaks, the relative rms error, and the lowest share of the sky, around five sources."""
    field, blank = Field(sky, size, winged=winged), np.ones((size, size), bool)
    places = [*rng.uniform(20, size - 20, (4, 2)), _near_middle(size, rng)]
    for place, sigmas in zip(places, (8, 10, 15, 30, 60), strict=True):
        field.add(place, width, sigmas)
        blank &= field.distance(place) >= 8 + 4 * width
    estimate = view(field.truth, rng)[1]
    error = (estimate / field.truth - 1)[blank]
    highest = (estimate == maximum_filter(estimate, 7))[blank]
    peaks = np.count_nonzero(highest & (error > min(1, 0.5 / sky**0.5)))
    return peaks, np.sqrt(np.mean(error**2)), estimate.min() / sky


def lone_source(view, rng, sigmas, *, winged, draws, size=128):
    """The share that is kept of a source's counts within three widths, over several skies."""
    shares = []
    for sky, width in ((0.05, 1), (0.05, 3), (1, 2), (3, 4), (5, 1)):
        sums = np.zeros(2)
        for _ in range(draws):
            field, place = Field(sky, size, winged=winged), _near_middle(size, rng)
            field.add(place, width, sigmas)
            aperture = field.distance(place) < 3 * width
            sums += [(image[aperture] - sky).sum() for image in view(field.truth, rng)]
        shares.append(sums[1] / sums[0])
    return np.mean(shares)


def far_neighbour(view, rng, sky, *, winged, size=256):
    """The share by which a bright source across the field changes one of 5σ."""
    field, place = Field(sky, size, winged=winged), (0.2 * size, 0.2 * size)
    counts, seed = field.add(place, 2, 5), rng.integers(1 << 30)

    class Draws:
        """The same photons twice, but for those of the neighbour."""

        def __init__(self, bright):
            self.bright = bright

        def poisson(self, mean):
            added = np.zeros(mean.shape, int)
            added[..., int(0.8 * size), int(0.75 * size)] = self.bright
            return np.random.default_rng(seed).poisson(mean) + added

    before, after = (view(field.truth, Draws(bright))[1] for bright in (0, 2000))
    return abs((after - before)[field.distance(place) < 6].sum()) / counts


def crowded_field(view, rng, sky, width, *, winged, side=6):
    """The log-likelihood that new photons lose against the truth, for 36 sources of 3 to 100σ."""
    field = Field(sky, 42 * side + 4, winged=winged)
    places = 23 + 42 * np.indices((side, side)).reshape(2, -1).T + rng.uniform(-6, 6, (side**2, 2))
    for place, sigmas in zip(rng.permutation(places), np.geomspace(3, 100, side**2), strict=True):
        field.add(place, width, sigmas)
    return kl_div(field.truth, np.maximum(view(field.truth, rng)[1], 1e-6)).sum() * 36 / side**2


def over_a_wrong_background(view, rng, scale, *, winged, size=128):
    """The counts that are kept and seen of a 15σ source, where the model is off by `scale`."""
    field, place = Field(1, size, winged=winged), _near_middle(size, rng)
    field.add(place, 4, 15)
    background = np.broadcast_to(np.linspace(0.5, 1.5, size), field.truth.shape)
    images = view(field.truth - 1 + background, rng, background=scale * background)
    seen, kept = ((image - background)[field.distance(place) < 12].sum() for image in images)
    return kept, seen
