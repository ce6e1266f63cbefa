"""Summing pixels into square bins, and interpolating back."""

import numpy as np

from lowcount.core.methods.compiled import kernel
from lowcount.core.methods.observation import Floats, Observation


def binned(observation: Observation, width: int) -> Observation:
    """A `(band, y, x)` observation in bins `width` pixels wide, whose flux is for a whole bin."""
    if width == 1:
        return observation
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
