"""Compact sources behind a PSF: each is a point, a few points, or resolved."""

import numpy as np

from lowcount.core.methods.auto.evidence import TINY, ramp
from lowcount.core.methods.auto.image.profile import Box, Profile
from lowcount.core.methods.auto.image.sources import Shape, Source, Sources
from lowcount.core.methods.deconvolution.knots import may_be_a_halo, may_be_a_knot, without_knots
from lowcount.core.methods.deconvolution.points import Points
from lowcount.core.methods.deconvolution.unblurring import unblurred
from lowcount.core.methods.observation import Floats, Observation
from lowcount.core.methods.psf import Psf
from lowcount.core.methods.smoothing import smoothed_flux

RESOLVED = 4  # nats by which a free profile must beat a point. Chance gives that to 1 point in 50.
FURTHER = 5  # nats that each further point costs, so a knot is split only if that fits better
SECOND = 12  # and the least that it must add, as for a source by itself
MOST_POINTS = 3
WIDEST = 3  # widths of the PSF. No wider source is tried as points.
WIDER = 2.5  # standard errors by which a resolved source is wider than the PSF
KNOT = 2.5  # times a point's area, up to which a source is fitted over the finest sky
SKY_WIDTH = 2.4  # pixels, by which that sky is blurred
STANDS_OUT = 5, 15  # times the brightest diffuse sky near it
GAP = 8  # pixels over which the sky is carried across one
DOUBT = 0.8  # the most that a free profile which fits as well counts in the flux of a point
FAINT = 4  # nats, below which no shape makes a source
SHARP = 0.5  # of a point's area, below which a source may contradict the PSF
BRIGHT = 100  # times its sky, at the peak
SIMPLER = 1.5  # nats: noise gains about this much less with a point than with a free profile


class CompactSources(Sources):
    def __init__(self, image: Observation, psf: Psf) -> None:
        self.psf, self.point_area = psf, _as_profile(psf).area
        self._opened: tuple[Floats, Floats] | None = None
        self._levelled: tuple[Floats, Floats] | None = None
        super().__init__(image)

    def beneath(self, profile: Profile, skies: list[Floats]) -> Floats:
        """Under a point lies the finest sky less its knots. A smoother one lacks its ridges."""
        if len(skies) == 1 or profile.area > KNOT * self.point_area:
            return super().beneath(profile, skies)
        if self._opened is None or self._opened[0] is not skies[0]:
            radius = 3 * np.hypot(self.psf.width, SKY_WIDTH)
            self._opened = skies[0], skies[-1] * without_knots(skies[0] / skies[-1], radius)
        return self._opened[1]

    def explained(
        self, profile: Profile, box: Box, sky: Floats, rest: Floats
    ) -> tuple[float, Shape]:
        free = super().explained(profile, box, sky, rest)[0]
        gain, shape = self._best(profile, free, box, rest)
        if not isinstance(shape, Points):
            return gain, shape
        shape.rival = profile, DOUBT * float(ramp(free - gain, -RESOLVED, RESOLVED / 2))
        if gain > FAINT and self.rest is not self.image:  # the first sky holds the point itself
            layers = self.image.counts[box], self.exposure[box], self._level(sky), rest
            gain *= not may_be_a_knot(shape, box, *layers)
        return gain + SIMPLER, shape

    def _level(self, sky: Floats) -> Floats:
        """`sky` at an even exposure, so that a gap makes no ridge of what lies beside it."""
        if self.image.exposure is None:
            return sky
        if self._levelled is None or self._levelled[0] is not sky:
            wide = smoothed_flux(Observation(sky, self.exposure), GAP) + TINY
            self._levelled = sky, np.where(self.exposure > 1e-3, sky / (self.exposure + TINY), wide)
        return self._levelled[1]

    def _best(self, profile: Profile, free: float, box: Box, rest: Floats) -> tuple[float, Shape]:
        """The simplest shape that is about as good as the `profile`, which gains `free` nats."""
        if free < FAINT or profile.area > WIDEST**2 * self.point_area:
            return free, profile
        layers = box, self.image.counts[box], self.exposure[box], rest
        flux = profile.draw(box).sum() + 1e-3
        points = Points(self.psf, np.r_[np.log(flux), profile.centre][None])
        gain = points.fit(*layers)
        # A sky that is too high also favours the free profile, but never a wider PSF.
        if points.widening(*layers) < WIDER:
            sharp = profile.area < SHARP * self.point_area and free > gain + SECOND
            return (free, profile) if sharp else (gain, points)
        while gain - FURTHER * (len(points.values) - 1) < free - RESOLVED:
            if len(points.values) == MOST_POINTS:
                return free, profile
            fewer, least, points = points, gain + SECOND, points.with_another(*layers)
            if (gain := points.fit(*layers)) < least or may_be_a_halo(points, fewer, *layers):
                return free, profile
        return gain, points

    def unblurred(self, diffuse: Floats) -> tuple[Floats, Floats]:
        """The sky of those that stand out from the `diffuse` flux, and the flux of the others.

        With nothing beneath them the first cannot ring, so they need no penalty. The others
        may be no more than the top of a diffuse knot, and must be unblurred with it.
        """
        resolved, merged = np.zeros((2, *self.flux.shape), np.float32)
        sky = np.zeros(self.psf.sky_shape, np.float32)
        for profile, box, flux, weight, shape in self.found:
            if isinstance(shape, Points):
                shape.add_to(sky, weight)
                continue
            around = diffuse[profile.box(3 * profile.width, diffuse.shape)].max()
            share = ramp(np.max(flux) / (around + TINY), *STANDS_OUT)
            resolved[box] += share * flux
            merged[box] += (1 - share) * flux
        if resolved.any():
            sky += unblurred(resolved, np.ones_like(resolved), self.psf, penalty=0)
        return sky, merged

    def notes(self) -> dict[str, int]:
        shapes = [source.shape for source in self.found]
        return {
            "sources": len(shapes),
            "points": sum(len(shape.values) for shape in shapes if isinstance(shape, Points)),
            "too_sharp": sum(map(self._too_sharp, self.found)),
        }

    def _too_sharp(self, source: Source) -> bool:
        """What is left over beside a far brighter source says nothing of the PSF's width."""
        own = np.max(source.flux) > self.flux[source.box].max() / 2
        narrow = source.profile.area < SHARP * self.point_area
        return bool(own and narrow and isinstance(source.shape, Profile))


def _as_profile(psf: Psf) -> Profile:
    """What a free profile makes of a bright point."""
    y, x = np.unravel_index(psf.kernel.argmax(), psf.kernel.shape)
    profile = Profile.round(BRIGHT, int(y), int(x), psf.width)
    box = profile.box(5 * psf.width + 3, psf.kernel.shape)
    ones = np.ones_like(psf.kernel[box])
    profile.fit(box, ones + BRIGHT * psf.kernel[box] / psf.kernel.max(), ones, ones)
    return profile
