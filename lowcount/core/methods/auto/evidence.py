"""How strongly counts contradict a model."""

import numpy as np
from numpy.typing import NDArray

from lowcount.core.methods.bins import bin_sums
from lowcount.core.methods.excess import deviance
from lowcount.core.methods.observation import Floats
from lowcount.core.methods.smoothing import filter_plane, gaussian_taps

TINY = np.float32(1e-12)  # keeps 0 / 0 at 0


def blur(array: Floats, sigma: float) -> Floats:
    """A Gaussian with nothing beyond the borders, where mirrored photons would count twice."""
    return filter_plane(array, gaussian_taps(sigma), mirror=False)


def pooled(counts: Floats, sigma: float) -> Floats:
    """Sums under a Gaussian, scaled so that their variance is their mean, as Poisson's is."""
    taps = gaussian_taps(sigma)
    return blur(counts, sigma) / (2 * taps @ taps - taps[0] ** 2) ** 2


def ramp(values: NDArray[np.floating] | float, start: float, stop: float) -> Floats:
    """0 up to `start` and 1 from `stop` on, so that no decision is a cliff."""
    return np.clip((values - start) / (stop - start), 0, 1, dtype=np.float32)


def chance_power(shape: tuple[int, ...]) -> float:
    """The deviance that noise reaches in a few of a hundred arrays of `shape` at most."""
    return 2 * (float(np.log(np.prod(shape, dtype=float))) + 3)


def contradicts(counts: Floats, model: Floats, least: float) -> bool:
    """Whether at any scale one cell, or the scatter of all, is beyond a deviance of `least`."""
    cells = np.array([counts, model])
    while True:
        counts, model = cells
        squares = (counts - model) ** 2
        far = squares > least * model  # the deviance of an excess is below χ², which is the cheaper
        if (deviance(counts[far], model[far]) > least).any():
            return True
        # Laurent and Massart's bound on a weighted χ², with room for chance pairs of photons.
        spread = np.sqrt(2 * least * np.square(model, dtype=float).sum())
        if (squares - counts).sum(dtype=float) > spread + least * (model.max() + 1):
            return True
        if counts.size <= 16:
            return False
        cells = bin_sums(cells, 2)
