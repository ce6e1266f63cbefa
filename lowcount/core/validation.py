"""Scoring a method on photons that neither fitted nor chose its estimate."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from lowcount.core.methods.interface import Prepared
from lowcount.core.methods.observation import Cube, Floats, Observation
from lowcount.core.methods.smoothing import smoothed_flux
from lowcount.core.plan import Box
from lowcount.core.tiles import VALIDATE, TileJob

KEPT = 0.8  # the share of the photons that the method is given
FLOOR = 1e-3  # the share of a flat sky in a scored rate, so that one surprise is not infinite
CELL = 8  # residuals are summed over cells this wide, since single pixels are mostly empty
BLUR_WIDTHS = 0.5 * np.sqrt(2) ** np.arange(13)  # 0.5 to 32 pixels
BLUR_VOXELS = 1 << 19  # the blur's width is chosen on about this much of the cube
_SPLIT, _BLUR, _METHOD = range(3)

Sums = dict[str, NDArray[np.float64]]
"""Sums over the pixels of each channel. Those of different tiles add up."""


@dataclass(frozen=True)
class Validation:
    """The split of one tile's photons into those that are given and those that are held out."""

    job: TileJob
    flat_flux: float
    """The counts of the whole observation divided by its exposure."""

    def split(self, start: int, stop: int) -> tuple[Observation, Floats]:
        whole = self.job.cube.read(start, stop)
        given = np.empty_like(whole.counts)
        for index, channel in enumerate(range(start, stop)):
            rng = self.job.seed.child(VALIDATE, _SPLIT, channel).rng()
            given[index] = Observation(whole.counts[index]).thin(KEPT, rng)[0].counts
        background = None if whole.background is None else whole.background * np.float32(KEPT)
        return Observation(given, whole.exposure, background), whole.counts - given

    @property
    def trial(self) -> TileJob:
        """The same method on the photons that are given."""
        cube = Cube(self.job.cube.shape, lambda start, stop: self.split(start, stop)[0])
        return replace(self.job, cube=cube, seed=self.job.seed.child(VALIDATE, _METHOD))

    def prepare(self) -> Prepared:
        prepared = self.trial.prepare()
        return Prepared(prepared.arrays, {"method": prepared.notes, "blur": self._blur_width()})

    def sums(self, channels: range, prepared: Prepared, box: Box) -> Sums:
        cut, odds = self.job.cut, np.float32((1 - KEPT) / KEPT)
        given, held_out = self.split(channels.start, channels.stop)
        of_method = Prepared(prepared.arrays, prepared.notes["method"])
        predicted = self.trial.estimate(channels, of_method, box)[0]["intensity"] * odds
        blurred = [_blur(given[index], prepared.notes["blur"]) for index in range(len(channels))]
        held_out = cut(held_out, box)
        flat = cut(given.exposure_or_ones(), box) * np.float32(self.flat_flux * (1 - KEPT))
        return {
            "counts": _totals(held_out),
            "predicted": _totals(predicted),
            "gain": _gains(held_out, predicted, flat),
            "blur_gain": _gains(held_out, cut(np.stack(blurred), box) * odds, flat),
            "squares": _totals(_cells(held_out - predicted) ** 2),
        }

    def _blur_width(self) -> float:
        """The best width by a second split of the given photons, so the blur gets no favour."""
        cube, gains = self.trial.cube, np.zeros(len(BLUR_WIDTHS))
        channels, height, width = cube.shape
        sample = min(channels, max(1, BLUR_VOXELS // (height * width)))
        for channel in ((np.arange(sample) + 0.5) * channels / sample).astype(int).tolist():
            rng = self.job.seed.child(VALIDATE, _BLUR, channel).rng()
            given, other = cube.read(channel, channel + 1).thin(KEPT, rng)
            if not other.counts.any():
                continue
            flat = given.exposure_or_ones() * np.float32(self.flat_flux * KEPT * (1 - KEPT))
            for index, sigma in enumerate(BLUR_WIDTHS):
                predicted = _blur(given[0], sigma)[None] * np.float32((1 - KEPT) / KEPT)
                gains[index] += _gains(other.counts, predicted, flat)[0]
        # With no evidence either way, the widest blur is the safest.
        return float(BLUR_WIDTHS[::-1][np.argmax(gains[::-1])])


def statistics(sums: Sums) -> tuple[dict[str, NDArray[np.float64]], dict[str, float | None]]:
    """The validation's variables on `channel`, and its figures for the whole observation."""

    def figures(part: Sums) -> dict[str, NDArray[np.float64]]:
        counts = np.where(part["counts"] > 0, part["counts"], np.nan)
        predicted = np.where(part["predicted"] > 0, part["predicted"], np.nan)
        return {
            "heldout_counts": part["counts"],
            "heldout_score": part["gain"] / counts,
            "heldout_score_blur": part["blur_gain"] / counts,
            # The prediction scatters too, with (1 − KEPT) / KEPT of the Poisson variance.
            "residual_bias": (part["counts"] - predicted) / np.sqrt(predicted / KEPT),
            "residual_dispersion": part["squares"] / predicted,
        }

    whole = figures({name: values.sum(keepdims=True) for name, values in sums.items()})
    overall = {name: float(v[0]) if np.isfinite(v[0]) else None for name, v in whole.items()}
    return figures(sums), overall


def _blur(image: Observation, sigma: float) -> Floats:
    return image.expected(np.maximum(smoothed_flux(image, float(sigma)), 0))


def _totals(cube: NDArray[np.floating]) -> NDArray[np.float64]:
    return cube.sum(axis=(1, 2), dtype=np.float64)


def _gains(counts: Floats, predicted: Floats, flat: Floats) -> NDArray[np.float64]:
    """Each channel's Poisson log-likelihood under `predicted`, above that under `flat`."""
    lit = np.unravel_index(np.flatnonzero(counts > 0), counts.shape)
    ratio = (1 - FLOOR) * predicted[lit].astype(np.float64) / flat[lit] + FLOOR
    logs = np.bincount(lit[0], counts[lit] * np.log(ratio), len(counts))
    return logs - (1 - FLOOR) * (_totals(predicted) - _totals(flat))


def _cells(cube: Floats) -> NDArray[np.float64]:
    channels, height, width = cube.shape
    padded = np.pad(cube, ((0, 0), (0, -height % CELL), (0, -width % CELL)))
    rows = padded.reshape(channels, -1, CELL, padded.shape[2]).sum(axis=2, dtype=np.float64)
    return rows.reshape(channels, rows.shape[1], -1, CELL).sum(axis=3)
