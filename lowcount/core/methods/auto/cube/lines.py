"""Lines that belong to one region, which are taken out before the channels share anything.

Left in, such a line would be blurred with the field's colours, and its photons would brighten
the region in every other channel.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lowcount.core.methods.auto.blend import Doubles
from lowcount.core.methods.auto.cube.planes import (
    TINY,
    Planes,
    Stack,
    blur,
    coarsen,
    denoised_ratio,
    fitting_level,
    images,
    surprise,
    threshold,
)
from lowcount.core.methods.interface import Seed
from lowcount.core.methods.observation import Cube, Floats, Observation
from lowcount.core.methods.smoothing import gaussian

Indices = NDArray[np.intp]

WIDTHS = (1, 2, 3, 4, 6, 8)  # of a line, in channels
FLANK = 16  # channels on each side that give the continuum
RUN = 96  # channels searched at once
LEVELS = 3  # of the search, whose boxes are 2 cells wide
MOST = 8  # lines in a tile, the most significant first
CONTRAST = 1.25  # the least ratio of a line and its continuum to the continuum alone
SHOULDER = 0.3  # the most of a line's excess that the channels beside it may show
COHESION = 4.0  # log odds that a pixel is in the region when all its neighbours are
ROUNDS = 12


@dataclass(frozen=True)
class Lines:
    """Voxels that are modelled apart. The fields are stored between the two steps."""

    line: NDArray[np.int64]
    """The line that each channel belongs to, or -1."""
    regions: NDArray[np.bool_]
    """A plane for each line."""
    shapes: Floats
    """The flux in each region, continuum included."""
    profile: Doubles
    """Each channel's factor on its line's shape."""

    def hide(self, cube: Cube) -> Cube:
        """The cube as if these voxels had not been observed."""

        def read(start: int, stop: int) -> Observation:
            block, lines = cube.read(start, stop), self.line[start:stop]
            seen = ~self.regions[lines] | (lines < 0)[:, None, None]
            block = Observation(block.counts, block.exposure_or_ones(), block.background)
            return block.map(lambda array: array * seen)

        return Cube(cube.shape, read) if len(self.regions) else cube

    def restore(self, cube: Cube, channel: int, intensity: Floats) -> Floats:
        """Put the line of `channel`, if it has one, into an estimate of the hidden cube."""
        line = self.line[channel]
        if line < 0:
            return intensity
        image = cube.read(channel, channel + 1)[0]
        own = image.expected(self.shapes[line] * np.float32(self.profile[channel]))
        return np.where(self.regions[line], own, intensity)

    def notes(self) -> list[dict[str, object]]:
        return [
            {"channels": np.flatnonzero(self.line == line).tolist(), "pixels": int(region.sum())}
            for line, region in enumerate(self.regions)
        ]


def find_lines(cube: Cube, spectrum: Doubles, seed: Seed) -> Lines:
    line, profile = np.full(cube.shape[0], -1), np.zeros(cube.shape[0])
    regions, shapes = [], []
    for window in _windows(cube, spectrum):
        stack = Stack(2, cube.shape, 0)
        around = range(max(window.start - FLANK, 0), min(window.stop + FLANK, len(line)))
        for channel, image in images(cube, around):
            flux = np.full_like(image.counts, spectrum[channel])
            stack.add(int(channel not in window), image, flux)
        inside, flanks = (Planes(*(array[k] for array in stack.planes)) for k in range(2))
        continuum = denoised_ratio(*flanks, seed.child(window.start, 0), quick=True)
        region = _region(inside, continuum, threshold(cube.shape))
        if not region.any():
            continue
        shape = _shape(inside, region, seed.child(window.start, 1))
        profile[window] = _profile(cube, window, region, shape)
        line[window] = len(regions)
        regions.append(region)
        shapes.append(shape)
    planes = (len(regions), *cube.shape[1:])
    return Lines(
        line,
        np.array(regions, bool).reshape(planes),
        np.array(shapes, np.float32).reshape(planes),
        profile,
    )


def _windows(cube: Cube, spectrum: Doubles) -> list[range]:
    """Disjoint runs of channels in which some box is far brighter than in their flanks."""
    count = cube.shape[0]
    scores = np.zeros((len(WIDTHS), count))
    for first in range(0, count, RUN):
        run = range(max(first - FLANK, 0), min(first + RUN + WIDTHS[-1] + FLANK, count))
        stack = Stack(len(run), cube.shape, max(1, fitting_level(len(run), cube.shape)))
        for channel, image in images(cube, run):
            stack.add(channel - run.start, image, np.full_like(image.counts, spectrum[channel]))
        counts, model = stack.planes.counts, stack.planes.source + stack.planes.background
        for _ in range(LEVELS):
            found = _scores(_boxes(counts), _boxes(model), first - run.start)
            scores[:, first : first + RUN] = np.maximum(scores[:, first : first + RUN], found)
            counts, model = coarsen(counts), coarsen(model)
    windows: list[range] = []
    while len(windows) < MOST and scores.max() > threshold(cube.shape):
        kind, start = divmod(int(scores.argmax()), count)
        windows.append(range(start, start + WIDTHS[kind]))
        for row, width in zip(scores, WIDTHS, strict=True):
            row[max(start - width + 1, 0) : windows[-1].stop] = 0
    return windows


def _boxes(cells: Floats) -> Floats:
    """Sums over every 2×2 cells, as `(channel, box)`."""
    if cells.shape[1] > 1:
        cells = cells[:, 1:] + cells[:, :-1]
    if cells.shape[2] > 1:
        cells = cells[:, :, 1:] + cells[:, :, :-1]
    return cells.reshape(len(cells), -1)


def _scores(counts: Floats, model: Floats, first: int) -> Doubles:
    """For each width and each start from `first` on, the binomial surprise of the best box."""
    depth = len(counts)
    scores = np.zeros((len(WIDTHS), min(RUN, depth - first)))
    counted, modelled = np.zeros((2, depth + 1, counts.shape[1]))
    for channel in range(depth):
        np.add(counted[channel], counts[channel], out=counted[channel + 1])
        np.add(modelled[channel], model[channel], out=modelled[channel + 1])
    for kind, width in enumerate(WIDTHS):
        sums = (counted[first + width :] - counted[first:-width])[:RUN]
        start, box = np.divmod(np.flatnonzero(sums >= 4), counts.shape[1])  # fewer prove nothing
        start += first
        stop = start + width
        inside, share = _sums(counted, modelled, start, stop, box)
        total, whole = _sums(counted, modelled, start - FLANK, stop + FLANK, box)
        expected = total * share / whole
        sharp = inside > CONTRAST * expected
        start, stop, box, inside, share, total, whole, expected = (
            array[sharp] for array in (start, stop, box, inside, share, total, whole, expected)
        )
        score = surprise(inside, expected) + surprise(total - inside, total - expected)
        # A hard or a soft continuum is no line: the excess must end on both sides.
        line, continuum = inside / share, (total - inside) / (whole - share + TINY)
        shoulder = continuum + SHOULDER * (line - continuum)
        for side in ((start - max(width, 2), start), (stop, stop + max(width, 2))):
            beside, beside_share = _sums(counted, modelled, *side, box)
            score *= (beside_share > TINY) & (beside < shoulder * beside_share)
        np.maximum.at(scores[kind], start - first, score)
    return scores


def _sums(
    counted: Doubles, modelled: Doubles, start: Indices, stop: Indices, box: Indices
) -> tuple[Doubles, Doubles]:
    """The counts and the model in runs of channels, from their running sums."""
    start, stop = np.maximum(start, 0), np.minimum(stop, len(counted) - 1)
    model = modelled[stop, box] - modelled[start, box] + TINY
    return counted[stop, box] - counted[start, box], model


def _region(inside: Planes, continuum: Floats, least: float) -> NDArray[np.bool_]:
    """The pixels that hold the line, by mean-field rounds on a model of two phases."""
    counts = inside.counts
    source = inside.source * (continuum + np.float32(0.01) * continuum.mean())
    allowed = np.zeros(counts.shape, bool)
    model = source + inside.background
    for _ in range(2):  # the field's spectrum holds the line too, so the continuum is rescaled
        outside = ~allowed
        wanted = max((counts - inside.background).sum(where=outside, dtype=float), 1)
        scale = np.float32(wanted / (source.sum(where=outside, dtype=float) or 1))
        model = source * scale + inside.background + TINY
        for sigma in (0.7, 1.4, 2.8, 5.6):
            area = np.float32(4 * np.pi * sigma**2)  # gives the smoothed counts Poisson's variance
            near, expected = blur(counts, sigma) * area, blur(model, sigma) * area
            allowed |= (near > CONTRAST * expected) & (surprise(near, expected) > 0.7 * least)
    allowed = (gaussian(allowed.astype(np.float32), 2.0) > 0.03) & (inside.source > 0)
    chance = allowed.astype(np.float32)
    for _ in range(ROUNDS):
        excess = gaussian(chance * (counts - model), 4.0)
        level = np.maximum(excess, 0) / (gaussian(chance * inside.source, 4.0) + TINY)
        added = np.maximum(level * inside.source, (CONTRAST - 1) * model)
        odds = counts * np.log1p(added / model) - added + COHESION * (2 * gaussian(chance, 1.0) - 1)
        chance = allowed * (1 + np.tanh(odds / 2)) / 2
    return chance > 0.5


def _shape(inside: Planes, region: NDArray[np.bool_], seed: Seed) -> Floats:
    rows, columns = np.nonzero(region)
    box = np.s_[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
    counts, source, background = (array[box] for array in inside)
    shape = np.zeros(region.shape, np.float32)
    shape[box] = denoised_ratio(counts, source * region[box], background, seed, quick=True)
    return shape


def _profile(cube: Cube, window: range, region: NDArray[np.bool_], shape: Floats) -> Doubles:
    """The factors on `shape` that keep the region's counts in each channel."""
    excess, seen = np.array(
        [
            (
                (image.counts - image.background_or_zeros()).sum(where=region, dtype=float),
                (shape * image.exposure_or_ones()).sum(dtype=float),
            )
            for _, image in images(cube, window)
        ]
    ).T
    kept = np.maximum(excess, 0) * (seen > 0)
    return kept * max(excess.sum(), 0) / (kept.sum() or 1) / np.where(seen > 0, seen, 1)
