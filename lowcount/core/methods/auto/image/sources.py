"""Compact sources: each is fitted by itself, and weighted by the chance that it is real."""

from typing import NamedTuple, Protocol

import numpy as np

from lowcount.core.base.workers import side_by_side
from lowcount.core.methods.auto.evidence import TINY, ramp
from lowcount.core.methods.auto.image.peaks import SIGMAS, find_peaks, ring
from lowcount.core.methods.auto.image.profile import Box, Profile
from lowcount.core.methods.auto.image.sky import sky_levels
from lowcount.core.methods.bins import unbinned
from lowcount.core.methods.observation import Floats, Observation
from lowcount.core.methods.pieces import pointwise

ROUNDS = 3  # a source hidden by a bright neighbour shows once that is fitted
# A source's weight rises from 0 to 1 over these nats. Noise then passes the first once in eight
# fields of 256² pixels, and a source of 5σ keeps two thirds of its counts on average.
REAL = 11, 14
PHOTONS = 3.4, 4  # likewise. However empty the sky, three photons may be one cosmic ray.
SPARSE, CROWDING = 6, 2  # sources in 256² pixels, and the nats for each e-fold more of them
RIDGE_COST, MOST_COST = 50, 10  # nats for each e-fold by which the sky is a ridge, and their limit
FITTED = 0.3  # a source is fitted out to where it has fallen to this share of the sky


class Shape(Protocol):
    """What a source is taken to look like."""

    def draw(self, box: Box) -> Floats: ...

    def expected(self, photons: float, sky: Floats) -> tuple[Box, Floats]:
        """Its flux, in the box where that matters beside `sky`."""


class Source(NamedTuple):
    profile: Profile
    box: Box = (slice(0), slice(0))
    flux: Floats | float = 0
    weight: float = 0
    shape: Shape | None = None


class Sources:
    """The sources of an image, found against a sky that is some five times smoother than each."""

    def __init__(self, image: Observation) -> None:
        self.image, self.exposure = image, image.exposure_or_ones()
        self.found: list[Source] = []
        self.flux = np.zeros_like(image.counts)
        self.odds = 0.0
        """Nats in favour of a further source, in a field that has many."""
        self.rest = image
        """The image with the sources as background, and their pixels weighted down."""
        tried: set[bytes] = set()  # a like peak at like odds would fail again
        for _ in range(ROUNDS):
            levels = sky_levels(self.rest, finest=1)[: len(SIGMAS)]
            skies = side_by_side(self._sky_of, enumerate(levels))
            density = (
                sum(s.weight == 1 for s in self.found) * 256**2 / max(image.counts.size, 128**2)
            )
            self.odds = CROWDING * np.log(max(density / SPARSE, 1))
            self.refit(skies)
            for guess in find_peaks(image.counts, self.exposure, skies, self.flux):
                if (key := np.r_[guess.values, self.odds].round(1).tobytes()) not in tried:
                    tried.add(key)
                    self.found.append(self._fitted(Source(guess), skies))
            if not self.flux.any():
                break
            clear = pointwise(_clear, self.flux, self.exposure, *skies)
            parts = image.counts, self.exposure, image.expected(self.flux)
            self.rest = Observation(*(part * clear for part in parts))

    def refit(self, skies: list[Floats]) -> None:
        """Fit each source again, over the expected counts in `skies` for its width."""
        self.found = [self._fitted(source, skies) for source in self.found if source.weight]
        self.found = [source for source in self.found if source.weight]
        self.flux[:] = 0  # taking a bright source out and putting it back leaves round-off
        for source in self.found:
            self.flux[source.box] += source.flux

    def _sky_of(self, level: tuple[int, Floats]) -> Floats:
        index, flux = level
        return self.image.expected(unbinned(flux, 2 << index, self.flux.shape)) + TINY

    def _fitted(self, source: Source, skies: list[Floats]) -> Source:
        profile, flux = source.profile, self.flux
        flux[source.box] = np.maximum(flux[source.box] - source.flux, 0)
        sky = self.beneath(profile, skies)
        box = profile.box(max(5 * profile.width + 3, profile.reach(sky, FITTED)), sky.shape)
        exposure = self.exposure[box]
        gain, shape = self.explained(profile, box, sky, sky[box] + flux[box] * exposure)
        # A field has fewer places for a wide source, in proportion to its area.
        gain += 2 * np.log(max(profile.width, 0.5)) + self.odds
        if self.rest is not self.image:  # the first sky still holds some of the source itself
            gain -= self._ridge_cost(profile, sky)
        photons = float((shape.draw(box) * exposure).sum())
        weight = float(ramp(gain, *REAL) * ramp(photons, *PHOTONS))
        if not weight:
            return Source(profile)
        box, own = shape.expected(photons, sky)
        flux[box] += weight * own
        return Source(profile, box, weight * own, weight, shape)

    def beneath(self, profile: Profile, skies: list[Floats]) -> Floats:
        """The one of `skies` that is too smooth to hold such a source."""
        return skies[min(int(np.searchsorted(SIGMAS, profile.width / 1.2)), len(skies) - 1)]

    def explained(
        self, profile: Profile, box: Box, sky: Floats, rest: Floats
    ) -> tuple[float, Shape]:
        """The nats and the best shape of what lies above `rest`: the sky and other sources."""
        return profile.fit(box, self.image.counts[box], self.exposure[box], rest), profile

    def _ridge_cost(self, profile: Profile, sky: Floats) -> float:
        """The sky is least sure along a ridge or an edge, where noise then looks like knots."""
        place = np.rint(profile.centre).astype(int)[:, None]
        around, seen = (ring(a, place, 2 * profile.width + 5) for a in (sky, self.exposure))
        pairs = np.log(around / (seen + TINY)).reshape(2, -1).mean(axis=0)
        pairs = pairs[seen.reshape(2, -1).min(axis=0) > 0.5 * seen.max()]
        return min(RIDGE_COST * np.ptp(pairs), MOST_COST) if len(pairs) else 0


def _clear(flux: Floats, exposure: Floats, *skies: Floats) -> Floats:
    """The share of each pixel's counts that is not the sources'."""
    sky = np.minimum.reduce(skies)
    return sky / (sky + flux * exposure)
