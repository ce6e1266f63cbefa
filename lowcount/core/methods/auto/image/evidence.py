"""Whether the counts contradict a model."""

import numpy as np

from lowcount.core.methods.auto.image.bins import binned
from lowcount.core.methods.observation import Floats, Observation
from lowcount.core.methods.smoothing import gaussian_taps

SURPRISE = 8  # nats. Under one blank field in a thousand then shows anything in any test.


def deviance(counts: Floats, model: Floats) -> Floats:
    """Twice the log of the likelihood ratio: the square of the significance."""
    model = np.maximum(model, np.float32(1e-12))
    # In this form the terms do not cancel, however bright the pixel.
    excess = (counts - model) / model
    logarithm = np.log1p(np.maximum(excess, np.float32(-1 + 1e-6)))
    exact = 2 * model * ((1 + excess) * logarithm - excess)
    return np.where(np.abs(excess) < 0.01, model * excess**2, exact)


def kernel_area(sigma: float, shape: tuple[int, ...]) -> Floats:
    """The pixels whose plain mean is as noisy as a Gaussian's: fewer where it is mirrored."""
    taps = gaussian_taps(sigma)
    whole = np.r_[taps[:0:-1], taps]
    # The kernel's overlap with its image in a border 1/2, 3/2, ... pixels away.
    overlaps = np.convolve(whole, whole)[len(whole) :: 2]

    def lengths(size: int) -> Floats:
        mirrored = np.r_[overlaps, np.zeros(size, np.float32)][:size]
        return 1 / np.maximum(whole @ whole + mirrored + mirrored[::-1], np.float32(1 / size))

    return np.outer(lengths(shape[0]), lengths(shape[1]))


def contradicts(counts: Floats, model: Floats) -> bool:
    """Whether at any scale one place, or the whole field's scatter, is beyond chance."""
    pair = Observation(counts, None, model)
    while True:
        seen, expected = pair.counts, pair.background_or_zeros()
        if _stands_out(seen, expected) or _scatters(seen, expected):
            return True
        if seen.size == 1:
            return False
        pair = binned(Observation(seen, None, expected), 2)


def _stands_out(counts: Floats, model: Floats) -> bool:
    """Chernoff's bound, on single cells and on every square of four."""

    def squares(cells: Floats) -> Floats:
        rows = cells[1:] + cells[:-1]
        return rows[:, 1:] + rows[:, :-1]

    largest = deviance(counts, model).max()
    largest = deviance(squares(counts), squares(model)).max(initial=largest)
    return bool(largest / 2 > np.log(counts.size) + SURPRISE)


def _scatters(counts: Floats, model: Floats) -> bool:
    """Laurent and Massart's bound on a weighted χ², with room for chance pairs of photons."""
    seen, expected = counts.astype(np.float64), model.astype(np.float64)
    excess = ((seen - expected) ** 2 - seen).sum()
    spread = 2 * np.sqrt(SURPRISE * (expected**2).sum())
    return bool(excess > spread + 2 * SURPRISE * (expected.max() + 1))
