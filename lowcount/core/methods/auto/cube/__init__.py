"""A cube: what its channels share, learnt once, then blended with each channel's own counts."""

from dataclasses import fields
from typing import Any

import numpy as np

from lowcount.core.methods.auto.cube.channels import candidates, restore_residuals
from lowcount.core.methods.auto.cube.lines import Lines
from lowcount.core.methods.auto.cube.planes import threshold
from lowcount.core.methods.auto.cube.selection import choose, mix_colours
from lowcount.core.methods.auto.cube.shared import (
    COLOURS,
    Outline,
    Shared,
    channel_sums,
    choose_bands,
)
from lowcount.core.methods.auto.cube.spectrum import fit_spectrum
from lowcount.core.methods.auto.cube.vetting import vetted_lines
from lowcount.core.methods.interface import Estimate, Prepared, Seed
from lowcount.core.methods.observation import Cube

_LINES, _OUTLINE, _CHOICE = range(3)


def prepare_cube(cube: Cube, seed: Seed) -> Prepared:
    sums = channel_sums(cube)
    bands = choose_bands(sums[0])
    lines = vetted_lines(cube, fit_spectrum(*sums), bands, seed.child(_LINES))
    rest = lines.hide(cube)
    outline = Outline.fit(rest, bands, seed.child(_OUTLINE), quick=False)
    choice = choose(rest, outline, seed.child(_CHOICE))
    plain = np.ones_like(outline.planes.counts)
    weighted = zip(COLOURS, choice.colours, strict=True)
    ratios = [outline.colours(name) if weight else plain for name, weight in weighted]
    shared = outline.with_colours(mix_colours(ratios, choice.colours))
    return Prepared(
        {**vars(shared), **vars(lines), "weights": choice.channels},
        {"bands": len(shared.colours), "lines": lines.notes(), **choice.notes},
    )


def denoise_channels(cube: Cube, channels: range, prepared: Prepared, seed: Seed) -> Estimate:
    shared, lines = _load(Shared, prepared), _load(Lines, prepared)
    intensity = np.zeros((len(channels), *cube.shape[1:]), np.float32)
    for channel, image, model in shared.sources(lines.hide(cube), channels):
        weights, source = prepared.arrays["weights"][channel], intensity[channel - channels.start]
        estimates = candidates(image, model, weights, seed.child(channel))
        for weight, estimate in zip(weights[weights > 0], estimates, strict=True):
            source += np.float32(weight) * estimate
        if lines.line[channel] >= 0:
            image = cube.read(channel, channel + 1)[0]
            source = lines.restore(channel, image, source)
        source = restore_residuals(image, source, threshold(cube.shape))
        intensity[channel - channels.start] = source + image.background_or_zeros()
    return Estimate(intensity)


def _load(kind: type[Any], prepared: Prepared) -> Any:
    return kind(**{field.name: prepared.arrays[field.name] for field in fields(kind)})
