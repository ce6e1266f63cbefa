"""Deciding which lines are modelled apart. The shared model is better wherever it can hold one."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from lowcount.core.methods.auto.cube.channels import scaled
from lowcount.core.methods.auto.cube.line_search import Mask, with_flanks
from lowcount.core.methods.auto.cube.lines import Lines
from lowcount.core.methods.auto.cube.planes import TINY
from lowcount.core.methods.auto.cube.selection import ODDS, thinned
from lowcount.core.methods.auto.cube.shared import COLOURS, Outline, Shared
from lowcount.core.methods.interface import Seed
from lowcount.core.methods.observation import Cube, Floats, Observation

LOST = 0.1  # the share of a line that the shared model may miss
GAINED = 0.05  # and the share that it may add to the region's other channels
DOUBT = 1.5  # standard errors of held-out likelihood by which a line may lose


def vet_lines(cube: Cube, lines: Lines, bands: NDArray[np.int64], seed: Seed) -> Lines:
    """The lines that a trial of the shared model distorts, unless it clearly predicts better."""
    if not len(lines.regions):
        return lines
    given = thinned(cube, seed.child(0))
    trial = Outline.fit(given, bands, seed.child(1), quick=True)
    shared = trial.with_colours(trial.colours(COLOURS[-1]))
    kept = none = Lines.none(cube.shape)
    for window, region in lines:
        own = seed.child(2, window.start)
        if _distorts(shared, given, window, region) and not _predicts_better(
            shared, none.add(given, window, region, own), given, cube
        ):
            kept = kept.add(cube, window, region, own)
    return kept


def _sources(
    shared: Shared, cube: Cube, channels: range
) -> Iterator[tuple[int, Observation, Floats]]:
    for channel, image, flux in shared.fluxes(cube, channels):
        yield channel, image, scaled(flux * image.exposure_or_ones(), shared.totals[channel])


def _distorts(shared: Shared, cube: Cube, window: range, region: Mask) -> bool:
    line, flanks = sums = np.zeros((2, 3))
    for channel, image, source in _sources(shared, cube, with_flanks(window, cube)):
        sums[int(channel not in window)] += (
            (image.counts - image.background_or_zeros()).sum(where=region, dtype=np.float64),
            source.sum(where=region, dtype=np.float64),
            source.sum(dtype=np.float64),
        )
    excess = line[0] - flanks[0] * line[2] / (flanks[2] + TINY)
    return bool(line[0] - line[1] > LOST * excess or flanks[1] > (1 + GAINED) * flanks[0])


def _predicts_better(shared: Shared, line: Lines, given: Cube, cube: Cube) -> bool:
    ((window, region),) = line
    gain = variance = 0.0
    for channel, image, source in _sources(shared, given, window):
        background = image.background_or_zeros()
        joint = (source + background)[region]
        apart = (line.restore(channel, image, source) + background)[region]
        held_out = (cube.read(channel, channel + 1).counts[0] - image.counts)[region]
        floor = np.float32(0.01) * joint.mean() + TINY
        logs = np.log(joint + floor, dtype=np.float64) - np.log(apart + floor, dtype=np.float64)
        gain += held_out @ logs - ODDS * (joint - apart).sum(dtype=np.float64)
        variance += held_out @ logs**2
    return bool(gain > DOUBT * np.sqrt(variance + 1))
