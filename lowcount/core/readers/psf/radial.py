"""Kernels of a round PSF, integrated over pixels however sharp its core is."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import PchipInterpolator

from lowcount.core.readers.grid.frames import Values
from lowcount.core.readers.psf.kernels import reach

_NODES = 8  # of Gauss and Legendre along a pixel's side
_SAMPLES = 1 << 14  # of a profile, closer near its centre
_SIGMAS = 8  # beyond which a Gaussian has nothing that float32 holds


@dataclass(frozen=True)
class Round:
    """A round PSF."""

    beyond: Callable[[Values], Values]
    """The share of its light that falls outside each radius."""
    extent: float
    total: float = 1
    """Its light as it was given."""

    @classmethod
    def gaussian(cls, sigma: float) -> "Round":
        return cls(lambda r: np.exp(-0.5 * np.minimum(r / sigma, 30) ** 2), _SIGMAS * sigma)

    @classmethod
    def tabulated(cls, angles: Values, values: Values) -> "Round":
        """From the light per steradian at rising angles in degrees."""
        radii = _radii(angles[-1])
        light = PchipInterpolator(angles, values)(np.clip(radii, angles[0], angles[-1]))
        turns = np.radians(radii)
        within = cumulative_trapezoid(2 * np.pi * np.sin(turns) * light, turns, initial=0)
        return cls(lambda r: np.interp(r, radii, 1 - within / within[-1]), radii[-1], within[-1])

    def kernel(self, pixel: Values) -> Values:
        """`pixel` leads from steps in x and y to the unit of the radii.

        The light in a pixel is the integral around its sides of the enclosed light times dφ / 2π.
        """
        radii = _radii(self.extent)
        narrowest = np.linalg.svd(pixel, compute_uv=False)[-1]
        radius = reach(radii / narrowest, self.beyond(radii))
        centres = np.arange(-radius, radius + 1.0)
        edges = np.append(centres, radius + 1) - 0.5
        across, down = np.zeros((2, len(edges), len(centres)))
        for node, weight in zip(*np.polynomial.legendre.leggauss(_NODES), strict=True):
            fixed, moving = np.meshgrid(edges, centres + node / 2, indexing="ij")
            for sides, x, y in ((across, fixed, moving), (down, moving, fixed)):
                distances = np.hypot(*(row[0] * x + row[1] * y for row in pixel))
                sides += weight / 2 * fixed * self.beyond(distances) / distances**2
        outside = np.diff(across, axis=0).T + np.diff(down, axis=0)
        kernel = -outside * abs(np.linalg.det(pixel)) / (2 * np.pi)
        kernel[radius, radius] += 1
        return np.maximum(kernel, 0)


def _radii(extent: float) -> Values:
    return extent * np.linspace(0, 1, _SAMPLES) ** 2
