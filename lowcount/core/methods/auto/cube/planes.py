"""Counts beside their model, summed over bands of channels and cells of pixels."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lowcount.core.methods.auto.blend import Doubles
from lowcount.core.methods.auto.image import denoise_image
from lowcount.core.methods.interface import Seed
from lowcount.core.methods.observation import SLAB_VOXELS, Cube, Floats, Observation
from lowcount.core.methods.smoothing import filter_plane, gaussian_taps

VOXELS = 5 << 19  # the most in one stack of planes: 32 bands of a full tile in cells of 4 pixels
MARGIN = 3.0  # nats: noise passes the threshold in a few of a hundred cubes at most
TINY = np.float32(1e-20)  # keeps 0 / 0 at 0


class Planes(NamedTuple):
    """Arrays of one shape, `(band, y, x)`. The model of `counts` is `source + background`."""

    counts: Floats
    source: Floats
    background: Floats

    def coarser(self, levels: int = 1) -> "Planes":
        return Planes(*(coarsen(array, levels) for array in self))

    def times(self, ratio: Floats) -> "Planes":
        return self._replace(source=self.source * ratio)


def images(cube: Cube, channels: range | None = None) -> Iterator[tuple[int, Observation]]:
    """Each of `channels`, by default all, read a slab at a time."""
    channels = range(cube.shape[0]) if channels is None else channels
    depth = max(1, SLAB_VOXELS // (cube.shape[1] * cube.shape[2]))
    for start in range(channels.start, channels.stop, depth):
        stop = min(start + depth, channels.stop)
        slab = cube.read(start, stop)
        for channel in range(start, stop):
            yield channel, slab[channel - start]


def coarse_shape(shape: tuple[int, ...], levels: int) -> tuple[int, int]:
    return -(-shape[-2] >> levels), -(-shape[-1] >> levels)


def fitting_level(depth: int, shape: tuple[int, ...]) -> int:
    """How often planes of `shape` must be halved for `depth` of them to fit into VOXELS."""
    level = 0
    while depth * np.prod(coarse_shape(shape, level)) > VOXELS:
        level += 1
    return level


def coarsen(array: Floats, levels: int = 1) -> Floats:
    """Sum the last two axes over cells 2**levels wide. The last cells may be narrower."""
    for _ in range(levels):
        height, width = array.shape[-2:]
        rows = array[..., ::2, :].copy()
        rows[..., : height // 2, :] += array[..., 1::2, :]
        array = rows[..., ::2].copy()
        array[..., : width // 2] += rows[..., 1::2]
    return array


def enlarge(array: Floats, shape: tuple[int, ...], levels: int = 1) -> Floats:
    """Interpolate linearly from cells 2**levels wide to planes of `shape`."""
    for level in reversed(range(levels)):
        height, width = coarse_shape(shape, level)
        wider = _double_rows(array.swapaxes(-1, -2), width).swapaxes(-1, -2)
        array = _double_rows(np.ascontiguousarray(wider), height)
    return array


def _double_rows(array: Floats, rows: int) -> Floats:
    near, far = array * np.float32(0.75), array * np.float32(0.25)
    doubled = np.repeat(near, 2, axis=-2)
    doubled[..., 0, :] = array[..., 0, :]
    doubled[..., -1, :] = array[..., -1, :]
    doubled[..., 2::2, :] += far[..., :-1, :]
    doubled[..., 1:-1:2, :] += far[..., 1:, :]
    return doubled[..., :rows, :]


class Stack:
    """Builds `Planes` from one image after another."""

    def __init__(self, depth: int, shape: tuple[int, ...], level: int) -> None:
        self.level = level
        self.planes = Planes(*np.zeros((3, depth, *coarse_shape(shape, level)), np.float32))

    def add(self, band: int, image: Observation, flux: Floats) -> None:
        source = flux if image.exposure is None else flux * image.exposure
        for total, part in zip(self.planes, (image.counts, source, image.background), strict=True):
            if part is not None:
                total[band] += coarsen(part, self.level)


def flat_sum(cube: Cube, spectrum: Doubles, *runs: range) -> Planes:
    """One plane of the channels in `runs`, beside a flat source with the field's spectrum."""
    stack = Stack(1, cube.shape, 0)
    for run in runs:
        for channel, image in images(cube, run):
            stack.add(0, image, np.full_like(image.counts, spectrum[channel]))
    return Planes(*(array[0] for array in stack.planes))


def denoised_ratio(
    counts: Floats, source: Floats, background: Floats, seed: Seed, *, quick: bool
) -> Floats:
    """The factor on `source` that `denoise_image` finds, and 0 where there is no source."""
    seen = source > 0
    if not seen.any():
        return np.zeros_like(source)
    exposure, background = source / source.max(), background * seen
    image = Observation(
        counts * seen,
        None if exposure.min() == 1 else exposure,
        background if background.any() else None,
    )
    excess = np.maximum(denoise_image(image, seed, quick=quick).intensity - background, 0)
    return np.divide(excess, source, out=np.zeros_like(source), where=seen)


def scaled(source: Floats, total: float) -> Floats:
    return source * np.float32(total / (source.sum(dtype=np.float64) or 1))


def blur(array: Floats, sigma: float) -> Floats:
    """A Gaussian with nothing beyond the borders, where mirrored photons would count twice."""
    return filter_plane(array, gaussian_taps(sigma), mirror=False)


def surprise(counts: NDArray[np.number], expected: NDArray[np.number]) -> Doubles:
    """The Poisson log-likelihood of `counts` as their own mean, above that of `expected`."""
    counts, expected = (np.maximum(array, TINY, dtype=np.float64) for array in (counts, expected))
    return np.asarray(counts * np.log(counts / expected) - counts + expected)


def threshold(shape: tuple[int, ...]) -> float:
    """The surprise that noise does not reach anywhere in a cube of `shape`."""
    return float(np.log(np.prod(shape, dtype=np.float64))) + MARGIN
