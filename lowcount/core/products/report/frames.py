"""A result reduced to what a page can hold: one pass over it, a few planes at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil, sqrt
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray
from scipy import ndimage, special

WIDEST = 640  # pixels; wider planes are summed in squares
PAGE_PIXELS = 1 << 24  # in all frames together; beyond that, neighbouring channels are summed
WINDOW_COUNTS = 10  # expected in a residual's window, for its significance to be near Gaussian
_READ_VOXELS = 1 << 22


@dataclass(frozen=True)
class Frame:
    """The sums over a run of channels."""

    channels: range
    counts: NDArray[np.float64]
    intensity: NDArray[np.float64]

    def residuals(self) -> tuple[NDArray[np.float64], int]:
        """The signed root of the Poisson deviance in a moving square, and the square's width."""
        typical = self.intensity[self.intensity > 0].mean() if self.intensity.any() else 1.0
        widest = max(3, min(self.counts.shape) // 8)
        width = int(np.clip(sqrt(WINDOW_COUNTS / typical), 3, widest)) | 1
        seen, expected = (
            np.maximum(ndimage.uniform_filter(image, width, mode="constant") * width**2, 1e-9)
            for image in (self.counts, self.intensity)
        )
        deviance = 2 * np.maximum(special.kl_div(seen, expected), 0)
        return np.sign(seen - expected) * np.sqrt(deviance), width


def binning(dataset: xarray.Dataset) -> int:
    return ceil(max(dataset.sizes["y"], dataset.sizes["x"]) / WIDEST)


def read_frames(dataset: xarray.Dataset) -> Iterator[Frame]:
    """One frame for each channel, or for each few where the page would grow too large."""
    channels, height, width = dataset.counts.shape
    factor = binning(dataset)
    step = ceil(channels * max(height * width / factor**2, 1 << 14) / PAGE_PIXELS)
    counts, intensity = (_planes(dataset[name], factor) for name in ("counts", "intensity"))
    for start in range(0, channels, step):
        run = range(start, min(start + step, channels))
        sums: Any = [sum(next(planes) for _ in run) for planes in (counts, intensity)]
        yield Frame(run, *sums)


def _planes(variable: xarray.DataArray, factor: int) -> Iterator[NDArray[np.float64]]:
    channels, height, width = variable.shape
    depth = max(1, _READ_VOXELS // (height * width))
    for start in range(0, channels, depth):
        for plane in variable[start : start + depth].values:
            rows = np.add.reduceat(plane, range(0, height, factor), axis=0, dtype=np.float64)
            yield np.add.reduceat(rows, range(0, width, factor), axis=1)
