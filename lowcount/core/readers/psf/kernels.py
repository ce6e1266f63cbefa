"""One image of a point: whether it can be one, where its centre is, and how far it reaches."""

import math

import numpy as np
from numpy.typing import NDArray

from lowcount.core.base.errors import InputError
from lowcount.core.readers.grid.frames import Values

ROUND_OFF = 1e-5  # of the peak: what a Fourier transform in float32 leaves in place of 0
FLAT = 0.9  # of the peak. A kernel whose faintest pixel is this bright shows no point.
# Outskirts are cut while they hold less than NEGLIGIBLE of the light. Wings that go on past CHEAP
# pixels are cut sooner, since the work on a tile grows with their reach.
NEGLIGIBLE, FAINT, CHEAP = 1e-4, 5e-3, 32
MOST_RADIUS = 256
_HALF_LIGHT = math.sqrt(2 * math.log(2))  # the radius that holds half of a Gaussian, in sigmas
_ON_CENTRE = 0.02  # pixels
_MOST_STEPS = 200


def checked(name: str, plane: Values) -> Values:
    """The kernel without round-off below 0."""

    def refuse(bad: NDArray[np.bool_], what: str, way: str) -> None:
        if bad.any():
            y, x = np.unravel_index(np.argmax(bad), bad.shape)
            raise InputError(f"{name}: has {what} ({plane[y, x]:.4g} at y={y}, x={x}); {way}")

    refuse(~np.isfinite(plane), "values that are not finite", "a PSF needs 0 where it has no light")
    peak = plane.max()
    refuse(plane < -ROUND_OFF * max(peak, 0), "negative values", "a PSF has none")
    if peak <= 0:
        raise InputError(f"{name}: is empty: a PSF needs some light")
    if plane.size > 1 and plane.min() > FLAT * peak:
        raise InputError(f"{name}: is flat, so it is no image of a point")
    inner = plane[tuple(slice(1, -1) if size > 2 else slice(None) for size in plane.shape)]
    if inner.max() < peak:
        raise InputError(
            f"{name}: its brightest pixel is on its edge, so it is no whole image of a point; "
            "if it is in the order of a Fourier transform, shift it to the middle"
        )
    return np.maximum(plane, 0)


def rim_level(plane: Values) -> float:
    """The mean of the outermost pixels, as a share of the peak."""
    if min(plane.shape) < 5:
        return 0
    rim = np.concatenate([plane[0], plane[-1], plane[:, 0], plane[:, -1]])
    return float(rim.mean() / plane.max())


def centre_of(plane: Values) -> Values:
    """The x and y of the point, counted from 0.

    It is the centroid within a Gaussian window as wide as the core, which neither noise nor the
    far wings move. The core and the centroid of all the light differ in a lopsided kernel, and
    either is a fair centre. So a pixel's centre that is as good as these is kept.
    """
    axes = [np.arange(size, dtype=float) for size in plane.shape[::-1]]
    sums = [plane.sum(axis=0), plane.sum(axis=1)]
    centroid = np.array([a @ s / s.sum() for a, s in zip(axes, sums, strict=True)])
    core = np.array([np.searchsorted(s.cumsum(), s.sum() / 2) for s in sums], float)
    distances = np.hypot(axes[0] - core[0], (axes[1] - core[1])[:, None])
    light = np.bincount(np.rint(4 * distances).astype(int).ravel(), plane.ravel()).cumsum()
    sigma = max(np.searchsorted(light, light[-1] / 2) / 4 / _HALF_LIGHT, 1.5)
    for _ in range(_MOST_STEPS):
        wx, wy = (np.exp(-0.5 * ((a - at) / sigma) ** 2) for a, at in zip(axes, core, strict=True))
        along_x, along_y = wx * (wy @ plane), wy * (plane @ wx)
        last, core = core, np.array([axes[0] @ along_x, axes[1] @ along_y]) / along_x.sum()
        if np.abs(core - last).max() < 1e-7:
            break
    middle = (np.array(plane.shape[::-1]) - 1) / 2
    if np.hypot(*(centroid - middle)) < _ON_CENTRE:
        return middle
    doubt = min(np.hypot(*(centroid - core)) / 2, sigma / 4)
    return np.rint(core) if np.hypot(*(core - np.rint(core))) <= _ON_CENTRE + doubt else core


def reach(radii: Values, beyond: Values) -> int:
    """The radius to keep, in whole pixels, given the share of light `beyond` each of `radii`."""

    def holding(rest: float) -> int:
        enough = np.flatnonzero(beyond <= rest)
        return math.ceil(min(radii[enough[0] if enough.size else -1], MOST_RADIUS))

    return max(min(holding(NEGLIGIBLE), max(holding(FAINT), CHEAP)), 1)


def trimmed(kernel: Values) -> Values:
    """A centred square kernel without its outskirts."""
    middle = len(kernel) // 2
    steps = np.abs(np.arange(len(kernel)) - middle)
    rings = np.bincount(np.maximum(steps, steps[:, None]).ravel(), kernel.ravel())
    radius = min(reach(np.arange(middle + 1.0), 1 - rings.cumsum() / rings.sum()), middle)
    kept = slice(middle - radius, middle + radius + 1)
    return kernel[kept, kept]


def half_light_radius(kernel: Values) -> float:
    """Of a circle with the area of the brightest pixels that hold half of the light."""
    light = np.append(0, np.sort(kernel, axis=None)[::-1].cumsum(dtype=float))
    return math.sqrt(np.interp(light[-1] / 2, light, np.arange(len(light))) / math.pi)
