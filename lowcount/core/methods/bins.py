"""Summing pixels into square bins, and interpolating back."""

import numpy as np

from lowcount.core.methods.compiled import kernel
from lowcount.core.methods.observation import Floats, Observation

# Half the variance, in bins², of a bin (1/12) and of the interpolating triangle (1/6).
SHARPENING = np.float32(1 / 8)


def binned(observation: Observation, width: int) -> Observation:
    """An image or a cube in bins `width` pixels wide, whose flux is for a whole bin."""
    if width == 1:
        return observation
    if observation.counts.ndim == 2:
        return binned(observation.map(lambda array: array[None]), width)[0]
    counts, exposure, background = observation.counts, observation.exposure, observation.background
    if counts.shape[1] % width or counts.shape[2] % width:  # the last bins are cut short
        exposure = observation.exposure_or_ones()
    return Observation(
        bin_sums(counts, width),
        None if exposure is None else bin_sums(exposure, width) / np.float32(width**2),
        None if background is None else bin_sums(background, width),
    )


@kernel
def bin_sums(planes: Floats, width: int) -> Floats:
    depth, rows, columns = planes.shape
    out = np.zeros((depth, -(-rows // width), -(-columns // width)), np.float32)
    line = np.zeros(out.shape[2] * width, np.float32)
    for z in range(depth):
        for row in range(out.shape[1]):
            for x in range(columns):
                line[x] = 0
            for y in range(row * width, min((row + 1) * width, rows)):
                for x in range(columns):
                    line[x] += planes[z, y, x]
            for x in range(width):
                for column in range(out.shape[2]):
                    out[z, row, column] += line[column * width + x]
    return out


def unbinned(flux: Floats, width: int, shape: tuple[int, ...]) -> Floats:
    """The flux in bins `width` times narrower, of which there are `shape`."""
    if width == 1:
        return flux
    if flux.ndim == 2:
        return unbinned(flux[None], width, (1, *shape))[0]
    return enlarged(sharpened(flux), width, shape[1], shape[2]) / np.float32(width**2)


@kernel
def sharpened(planes: Floats) -> Floats:
    """Undo beforehand most of the blur that binning and bilinear interpolation bring."""
    depth, rows, columns = planes.shape
    out = np.empty_like(planes)
    for z in range(depth):
        for y in range(rows):
            row, up, down = planes[z, y], planes[z, max(y - 1, 0)], planes[z, min(y + 1, rows - 1)]
            for x in range(columns):
                around = up[x] + down[x] + row[max(x - 1, 0)] + row[min(x + 1, columns - 1)]
                out[z, y, x] = max(row[x] + SHARPENING * (4 * row[x] - around), row[x] / 2)
    return out


@kernel
def enlarged(planes: Floats, width: int, rows: int, columns: int) -> Floats:
    """Bilinear interpolation from the centres of bins `width` pixels wide to those of pixels."""
    depth, down, across = planes.shape
    out = np.empty((depth, rows, columns), np.float32)
    wide = np.empty((down, columns), np.float32)
    for z in range(depth):
        for x in range(columns):
            left, right, share = _between(x, width, across)
            for y in range(down):
                wide[y, x] = (np.float32(1) - share) * planes[z, y, left] + share * planes[
                    z, y, right
                ]
        for y in range(rows):
            top, bottom, share = _between(y, width, down)
            for x in range(columns):
                out[z, y, x] = (np.float32(1) - share) * wide[top, x] + share * wide[bottom, x]
    return out


@kernel
def _between(pixel: int, width: int, bins: int) -> tuple[int, int, np.float32]:
    place = min(max((pixel + 0.5) / width - 0.5, 0.0), bins - 1.0)
    return int(place), min(int(place) + 1, bins - 1), np.float32(place - int(place))
