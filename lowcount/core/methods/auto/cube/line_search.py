"""Finding the channels in which a small region shows a narrow line."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from lowcount.core.methods.auto.blend import Doubles
from lowcount.core.methods.auto.cube.planes import (
    TINY,
    Stack,
    coarsen,
    fitting_level,
    images,
    surprise,
    threshold,
)
from lowcount.core.methods.auto.cube.spectrum import fit_spectrum
from lowcount.core.methods.observation import Cube, Floats
from lowcount.core.methods.smoothing import gaussian

Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Crop = tuple[slice, slice]

WIDTHS = (1, 2, 3, 4, 6, 8)  # of a line, in channels
NARROW = 0.25  # beyond three channels, a line takes at most this share of those around it
FLANK = 16  # channels on each side that give the continuum
RUN = 96  # channels searched at once
WIDEST_LEVEL = 3  # the search ends at boxes of 2×2 cells that are 2**3 pixels wide
AROUND = 48  # pixels around the boxes in which a line's region is looked for
MOST = 8  # lines tried in a tile, the most significant first
LARGEST = 1024  # pixels; a larger region loses little at its edge, and gains from sharing
SUSPECT = 0.7  # of the threshold: a box or a Gaussian seldom fits a region well
SHAPE_COST = 3.0  # nats, for the many widths and shapes that are tried at each voxel
EDGE_COST = 1.0  # nats for each pixel of a region's width, since its edge is fitted to the noise
CONTRAST = 1.1  # the least ratio of a line and its continuum to the continuum alone
SHOULDER = 0.25  # the most of a line's excess that the channels beside it may show


def with_flanks(window: range, cube: Cube) -> range:
    return range(max(window.start - FLANK, 0), min(window.stop + FLANK, cube.shape[0]))


def find_suspects(cube: Cube, spectrum: Doubles) -> list[tuple[range, Crop]]:
    """Disjoint runs of channels in which boxes outshine their flanks, and where those boxes lie."""
    count, least = cube.shape[0], SUSPECT * threshold(cube.shape)
    scores = np.zeros((len(WIDTHS), count))
    low, high = np.full((*scores.shape, 2), max(cube.shape)), np.zeros((*scores.shape, 2), int)
    for first in range(0, count, RUN):
        run = range(max(first - FLANK, 0), min(first + RUN + WIDTHS[-1] + FLANK, count))
        stack = Stack(len(run), cube.shape, fitting_level(len(run), cube.shape))
        for channel, image in images(cube, run):
            stack.add(channel - run.start, image, np.full_like(image.counts, spectrum[channel]))
        counts, model = stack.planes.counts, stack.planes.source + stack.planes.background
        for level in range(stack.level, max(WIDEST_LEVEL, stack.level) + 1):
            for width, start, box, score in _scan(_boxes(counts), _boxes(model), first - run.start):
                high_enough = score > least
                kind, starts = WIDTHS.index(width), start[high_enough] + run.start
                corner = np.stack(np.divmod(box[high_enough], max(counts.shape[2] - 1, 1)), axis=1)
                np.maximum.at(scores[kind], starts, score[high_enough])
                np.minimum.at(low[kind], starts, corner << level)
                np.maximum.at(high[kind], starts, (corner + 2) << level)
            counts, model = coarsen(counts), coarsen(model)
    suspects: list[tuple[range, Crop]] = []
    while len(suspects) < MOST and scores.any():
        kind, begin = divmod(int(scores.argmax()), count)
        window = range(begin, begin + WIDTHS[kind])
        rows, columns = map(
            slice, np.maximum(low[kind, begin] - AROUND, 0), high[kind, begin] + AROUND
        )
        suspects.append((window, (rows, columns)))
        for row, width in zip(scores, WIDTHS, strict=True):
            row[max(begin - width + 1, 0) : window.stop] = 0
    return suspects


def confirm(cube: Cube, window: range, region: Mask, least: float) -> tuple[range, Mask] | None:
    """The line near `window` that a small part of `region` shows best, and the parts with it."""
    from scipy.ndimage import label  # slow to import, and few cubes come this far

    parts, count = label(gaussian(region.astype(np.float32), 1.0) > 0.05)
    parts = (parts * region).ravel()  # part 0 is the rest of the field
    around = with_flanks(window, cube)
    counts, exposure, background = sums = np.zeros((3, len(around), count + 1))
    for channel, image in images(cube, around):
        layers = image.counts, image.exposure_or_ones(), image.background_or_zeros()
        sums[:, channel - around.start] = [np.bincount(parts, a.ravel(), count + 1) for a in layers]
    source = exposure * fit_spectrum(*sums[..., 0])[:, None]
    source *= np.maximum((counts - background).sum(axis=0), 1) / (source.sum(axis=0) + TINY)
    areas = np.bincount(parts, minlength=count + 1)
    small = areas <= LARGEST
    small[0] = False
    best, found = least, None
    for width, start, part, score in _scan(counts, source + background, 0):
        start += around.start
        score -= SHAPE_COST + EDGE_COST * np.sqrt(areas[part])
        score *= small[part] & (start >= window.start - 1) & (start + width <= window.stop + 1)
        if score.max(initial=0) > best:
            best, first = score.max(), int(start[score.argmax()])
            showing = part[(start == first) & (score > SUSPECT * least)]
            found = range(first, first + width), np.isin(parts, showing).reshape(region.shape)
    return found


def _boxes(cells: Floats) -> Floats:
    """Sums over every 2×2 cells, as `(channel, box)`."""
    if cells.shape[1] > 1:
        cells = cells[:, 1:] + cells[:, :-1]
    if cells.shape[2] > 1:
        cells = cells[:, :, 1:] + cells[:, :, :-1]
    return cells.reshape(len(cells), -1)


def _scan(
    counts: NDArray[np.floating], model: NDArray[np.floating], first: int
) -> Iterator[tuple[int, Indices, Indices, Doubles]]:
    """For each width, the runs from `first` on that stand out: their start, box and surprise."""
    depth = len(counts)
    counted, modelled = np.zeros((2, depth + 1, counts.shape[1]))
    for channel in range(depth):
        np.add(counted[channel], counts[channel], out=counted[channel + 1])
        np.add(modelled[channel], model[channel], out=modelled[channel + 1])
    for width in WIDTHS:
        if width > max(3, depth * NARROW):
            break
        sums = (counted[first + width :] - counted[first:-width])[:RUN]
        start, box = np.divmod(np.flatnonzero(sums >= 4), counts.shape[1])  # fewer prove nothing
        start += first
        stop = start + width
        inside, share = _sums(counted, modelled, start, stop, box)
        total, whole = _sums(counted, modelled, start - FLANK, stop + FLANK, box)
        expected = total * share / whole
        sharp = inside > CONTRAST * expected
        start, stop, box = start[sharp], stop[sharp], box[sharp]
        inside, share, total, whole = inside[sharp], share[sharp], total[sharp], whole[sharp]
        expected = expected[sharp]
        score = surprise(inside, expected) + surprise(total - inside, total - expected)
        # A hard or a soft continuum is no line: the excess must end on both sides.
        line, continuum = inside / share, (total - inside) / (whole - share + TINY)
        shoulder = continuum + SHOULDER * (line - continuum)
        for low, high in ((start - max(width, 2), start), (stop, stop + max(width, 2))):
            beside, beside_share = _sums(counted, modelled, low, high, box)
            score *= (beside_share > TINY) & (beside - np.sqrt(beside) < shoulder * beside_share)
        yield width, start, box, score


def _sums(
    counted: Doubles, modelled: Doubles, start: Indices, stop: Indices, box: Indices
) -> tuple[Doubles, Doubles]:
    """The counts and the model in runs of channels, from their running sums."""
    start, stop = np.maximum(start, 0), np.minimum(stop, len(counted) - 1)
    model = modelled[stop, box] - modelled[start, box] + TINY
    return counted[stop, box] - counted[start, box], model
