"""Finding the pixels that hold a line, from the sum of its channels."""

import numpy as np

from lowcount.core.methods.auto.cube.line_search import CONTRAST, SUSPECT, Mask
from lowcount.core.methods.auto.cube.planes import TINY, Planes, blur, surprise
from lowcount.core.methods.observation import Floats
from lowcount.core.methods.smoothing import gaussian

COHESION = 4.0  # log odds that a pixel is in the region when all its neighbours are
REACH = 6.0  # pixels over which a line's level is taken as constant in finding its edge
ROUNDS = 12
RING = 1.5  # pixels, the width of a ring around the core
RINGS = 8
NEAR_RINGS = 2
SPILL = 0.03  # an edge is sharp where those rings have less than this of the core's line
WING = 2.0  # nats of excess, or two standard errors, for a ring to belong to the line


def continuum_counts(inside: Planes, continuum: Floats, least: float) -> Floats:
    """The counts expected without the line, where `continuum` has the right shape.

    Its scale comes from the pixels away from the line, since the field's spectrum holds that too.
    """
    counts, exposure, background = inside
    source = exposure * (continuum + np.float32(0.01) * continuum.mean() + TINY)
    near = np.zeros(counts.shape, bool)
    for _ in range(2):
        wanted = max((counts - background).sum(where=~near, dtype=np.float64), 1)
        scale = wanted / (source.sum(where=~near, dtype=np.float64) or np.inf)
        model = (source * np.float64(scale)).astype(np.float32) + background + np.float32(1e-6)
        near = _near_excess(counts, model, least)
    return model


def find_core(inside: Planes, model: Floats, least: float) -> Mask:
    """The pixels that hold the line, by mean-field rounds on a model of two phases."""
    counts, exposure, _ = inside
    near = _near_excess(counts, model, least) & (exposure > 0)
    chance = near.astype(np.float32)
    for _ in range(ROUNDS):
        # The line's level is that around its photons, or the empty margin would dilute it.
        weight = chance * np.maximum(gaussian(chance * (counts - model), 1.5), 0)
        excess = np.maximum(gaussian(weight * (counts - model), REACH), 0)
        added = excess / (gaussian(weight * exposure, REACH) + TINY) * exposure
        added = np.maximum(added, (CONTRAST - 1) * model)
        odds = counts * np.log1p(added / model) - added + COHESION * (2 * gaussian(chance, 1.0) - 1)
        chance = near * (1 + np.tanh(odds / 2)) / 2
    return chance > 0.5


def with_wings(counts: Floats, model: Floats, core: Mask) -> Mask:
    """The core alone if its edge is sharp, else also the rings in which the line fades out."""
    from scipy.ndimage import distance_transform_edt  # slow to import, and seldom needed

    rings = np.ceil(distance_transform_edt(~core) / RING).astype(np.intp)
    seen, expected = (
        np.bincount(rings.ravel(), array.ravel())[1:RINGS] for array in (counts, model)
    )
    # The core has taken the lit pixels next to it, so the first ring alone says little.
    near, due = seen[:NEAR_RINGS].sum(keepdims=True), expected[:NEAR_RINGS].sum(keepdims=True)
    spills = near - due > SPILL * (counts - model).sum(where=core)
    if not (spills & (surprise(near, due) > 2 * WING)).all():
        return core
    shows = (seen > CONTRAST * expected) & (surprise(seen, expected) > WING)
    return np.asarray(rings <= NEAR_RINGS + 1 + np.cumprod(shows[NEAR_RINGS:]).sum())


def _near_excess(counts: Floats, model: Floats, least: float) -> Mask:
    """The surroundings of significant excesses. A narrow one is not counted again as wide."""
    found = np.zeros(counts.shape, bool)
    for sigma in (0.7, 1.4, 2.8, 5.6):
        area = np.float32(4 * np.pi * sigma**2)  # gives the smoothed counts Poisson's variance
        seen, expected = (blur(array * ~found, sigma) * area for array in (counts, model))
        found |= (seen > CONTRAST * expected) & (surprise(seen, expected) > SUSPECT * least)
    return gaussian(found.astype(np.float32), 2.0) > 0.01
