"""Deciding which lines are modelled apart: a source with wide wings is better left shared."""

import numpy as np
from numpy.typing import NDArray

from lowcount.core.methods.auto.blend import Doubles
from lowcount.core.methods.auto.cube.line_search import Mask, with_flanks
from lowcount.core.methods.auto.cube.lines import Lines, find_lines
from lowcount.core.methods.auto.cube.planes import TINY
from lowcount.core.methods.auto.cube.shared import COLOURS, Outline, Shared
from lowcount.core.methods.holdout import KEPT, ODDS, thinned
from lowcount.core.methods.interface import Seed
from lowcount.core.methods.observation import Cube
from lowcount.core.methods.smoothing import gaussian

DOUBT = 1.5  # standard errors of held-out likelihood by which a line may lose and still be kept
SURROUNDINGS = 4.0  # pixels, the width of the Gaussian that marks where a line is scored


def vetted_lines(cube: Cube, spectrum: Doubles, bands: NDArray[np.int64], seed: Seed) -> Lines:
    """The lines of `cube`, less those where a trial without any clearly predicts better.

    The trial finds its own lines, since a region drawn around held-out photons would win.
    """
    lines = find_lines(cube, spectrum, seed.child(0))
    if not len(lines.regions):
        return lines
    given = thinned(cube, seed.child(1))
    tried = find_lines(given, spectrum * KEPT, seed.child(0))
    joint, apart = (_trial(part, bands, seed.child(2)) for part in (given, tried.hide(given)))
    kept = Lines.none(cube.shape)
    for window, region in lines:
        near = gaussian(region.astype(np.float32), SURROUNDINGS) > 0.005
        gain, variance = _gain(cube, given, joint, apart, tried, with_flanks(window, cube), near)
        if gain >= -DOUBT * np.sqrt(variance):
            kept = kept.add(cube, window, region, seed.child(3, window.start))
    return kept


def _trial(cube: Cube, bands: NDArray[np.int64], seed: Seed) -> Shared:
    outline = Outline.fit(cube, bands, seed, quick=True)
    return outline.with_colours(outline.colours(COLOURS[-1]))


def _gain(
    cube: Cube, given: Cube, joint: Shared, apart: Shared, lines: Lines, channels: range, near: Mask
) -> tuple[float, float]:
    """The held-out log-likelihood with the lines above that without, and its variance."""
    gain = variance = 0.0
    models = zip(
        joint.sources(given, channels), apart.sources(lines.hide(given), channels), strict=True
    )
    for (channel, image, without), (_, _, rest) in models:
        with_line = lines.restore(channel, image, rest) if lines.line[channel] >= 0 else rest
        floor = image.background_or_zeros()[near] + np.float32(0.01) * without[near].mean() + TINY
        ours, theirs = (source[near].astype(np.float64) + floor for source in (with_line, without))
        held_out = (cube.read(channel, channel + 1).counts[0] - image.counts)[near]
        logs = np.log(ours / theirs)
        gain += held_out @ logs - ODDS * (ours - theirs).sum()
        variance += held_out @ logs**2
    return gain, variance
