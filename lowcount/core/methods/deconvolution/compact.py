"""Compact sources behind a PSF: each is a point, a few points, or resolved."""

import numpy as np

from lowcount.core.methods.auto.image.profile import Box, Profile
from lowcount.core.methods.auto.image.sources import Shape, Sources
from lowcount.core.methods.deconvolution.points import Points
from lowcount.core.methods.deconvolution.unblurring import unblurred
from lowcount.core.methods.observation import Floats, Observation
from lowcount.core.methods.psf import Psf

RESOLVED = 4  # nats by which a free profile must beat a point. Chance gives that to 1 point in 50.
FURTHER = 6  # nats that each further point costs, so a knot is split only if that fits better
SECOND = 12  # and the least that it must add, as for a source by itself
MOST_POINTS = 4
WIDEST = 3  # widths of the PSF. No wider source is tried as points.
WIDER = 2.5  # standard errors by which a resolved source is wider than the PSF
KNOT = 2.5  # times a point's area, up to which a source is fitted over the finest sky
SKY_WIDTH = 2.4  # pixels, by which that sky is blurred
DIRECTIONS = np.arange(12) * np.pi / 12
FAINT = 4  # nats, below which no shape makes a source
SHARP = 0.5  # of a point's area, below which a source may contradict the PSF
BRIGHT = 100  # times its sky, at the peak
SIMPLER = 1.5  # nats: noise gains about this much less with a point than with a free profile


class CompactSources(Sources):
    def __init__(self, image: Observation, psf: Psf) -> None:
        self.psf, self.point_area = psf, _as_profile(psf).area
        self._opened: tuple[Floats, Floats] | None = None
        super().__init__(image)

    def beneath(self, profile: Profile, skies: list[Floats]) -> Floats:
        """Under a point lies the finest sky less its knots. A smoother one lacks its ridges."""
        if len(skies) == 1 or profile.area > KNOT * self.point_area:
            return super().beneath(profile, skies)
        if self._opened is None or self._opened[0] is not skies[0]:
            radius = 3 * np.hypot(self.psf.width, SKY_WIDTH)
            self._opened = skies[0], skies[-1] * _without_knots(skies[0] / skies[-1], radius)
        return self._opened[1]

    def explained(self, profile: Profile, box: Box, rest: Floats) -> tuple[float, Shape]:
        free = super().explained(profile, box, rest)[0]
        if free < FAINT or profile.area > WIDEST**2 * self.point_area:
            return free, profile
        layers = box, self.image.counts[box], self.exposure[box], rest
        flux = profile.draw(box).sum() + 1e-3
        points = Points(self.psf, np.r_[np.log(flux), profile.centre][None])
        gain = points.fit(*layers)
        # A sky that is too high also favours the free profile, but never a wider PSF.
        if (wider := points.widening(*layers)) < WIDER:
            sharp = wider < -2 * WIDER and profile.area < SHARP * self.point_area
            return (free, profile) if sharp else (gain + SIMPLER, points)
        while gain - FURTHER * (len(points.values) - 1) < free - RESOLVED:
            if len(points.values) == MOST_POINTS:
                return free, profile
            points, fewer = points.with_another(*layers), gain
            if (gain := points.fit(*layers)) < fewer + SECOND:
                return free, profile
        return gain + SIMPLER, points

    def unblurred(self) -> Floats:
        """Their sky. With nothing beneath them they cannot ring, so they need no penalty."""
        resolved = np.zeros_like(self.flux)
        sky = np.zeros(self.psf.sky_shape, np.float32)
        for source in self.found:
            if isinstance(source.shape, Points):
                source.shape.add_to(sky, source.weight)
            else:
                resolved[source.box] += source.flux
        if resolved.any():
            sky += unblurred(resolved, np.ones_like(resolved), self.psf, penalty=0)
        return sky

    def notes(self) -> dict[str, int]:
        shapes = [source.shape for source in self.found]
        return {
            "sources": len(shapes),
            "points": sum(len(shape.values) for shape in shapes if isinstance(shape, Points)),
            "too_sharp": sum(isinstance(s, Profile) and s.area < self.point_area for s in shapes),
        }


def _without_knots(image: Floats, radius: float) -> Floats:
    """No pixel stays above the highest line through it, so ridges and edges do stay."""
    margin, (height, width) = int(radius) + 1, image.shape
    padded, highest = np.pad(image, margin, mode="reflect"), np.zeros_like(image)
    for offset in np.rint(radius * np.c_[np.sin(DIRECTIONS), np.cos(DIRECTIONS)]).astype(int):
        ends = (
            padded[y : y + height, x : x + width] for y, x in (margin + offset, margin - offset)
        )
        np.maximum(highest, np.minimum(*ends), out=highest)
    return np.minimum(image, highest)


def _as_profile(psf: Psf) -> Profile:
    """What a free profile makes of a bright point."""
    y, x = np.unravel_index(psf.kernel.argmax(), psf.kernel.shape)
    profile = Profile.round(BRIGHT, int(y), int(x), psf.width)
    box = profile.box(5 * psf.width + 3, psf.kernel.shape)
    ones = np.ones_like(psf.kernel[box])
    profile.fit(box, ones + BRIGHT * psf.kernel[box] / psf.kernel.max(), ones, ones)
    return profile
