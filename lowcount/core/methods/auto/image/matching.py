"""Groups of similar patches. A patch is named by the flat index of its first pixel."""

from functools import cache
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from lowcount.core.base.workers import side_by_side
from lowcount.core.methods.compiled import kernel
from lowcount.core.methods.intrinsics import empty, larger, smaller, zeros
from lowcount.core.methods.observation import Floats

Places = NDArray[np.int32]

PATCH = 8  # pixels, as in BM3D
STRIDE = 4  # between reference patches
SEARCH = 18  # the radius within which a reference looks for its like
MATCHED = 128  # references in a piece of work


def references(wanted: NDArray[np.bool_]) -> Places:
    """The patches on a lattice that between them cover every `wanted` pixel, row by row."""
    ys, xs = (np.unique(np.r_[0 : size - PATCH : STRIDE, size - PATCH]) for size in wanted.shape)
    rows = sliding_window_view(wanted, PATCH, axis=0)[ys].any(axis=-1)
    touched = sliding_window_view(rows, PATCH, axis=1)[:, xs].any(axis=-1)
    return (ys[:, None] * wanted.shape[1] + xs)[touched].astype(np.int32)


def match(guide: Floats, places: Places, members: int) -> Places:
    """For each of `places`, itself and then the patches nearest to it in squared distance."""
    ys, xs = np.divmod(places, guide.shape[1])
    breaks = np.flatnonzero((np.diff(ys) > 0) | (np.diff(xs) > 4 * PATCH)) + 1
    runs = np.r_[0, breaks, len(places)]
    groups = np.repeat(places[:, None], members, axis=1)
    best = np.full(groups.shape, np.inf, np.float32)
    # A piece is the runs that begin in one span of MATCHED references.
    cuts = np.unique(np.r_[np.searchsorted(runs, range(0, len(places), MATCHED)), len(runs) - 1])
    pieces = [runs[first : last + 1] for first, last in pairwise(cuts)]
    side_by_side(lambda piece: _match_runs(guide, piece, xs, _offsets(), best, groups), pieces)
    return groups


@cache
def _offsets() -> NDArray[np.int64]:
    """Near patches are the likeliest to match, so trying them first saves most of the sorting."""
    offsets = np.mgrid[-SEARCH : SEARCH + 1, -SEARCH : SEARCH + 1].reshape(2, -1).T
    lengths = (offsets**2).sum(axis=1)
    order = np.argsort(lengths, kind="stable")[: np.count_nonzero(lengths <= SEARCH**2)]
    return offsets[order].astype(np.int64, order="C")


@kernel
def _match_runs(
    guide: Floats,
    breaks: NDArray[np.int64],
    xs: Places,
    offsets: NDArray[np.int64],
    best: Floats,
    groups: Places,
) -> None:
    """References in one run lie side by side, and share the sums down each column."""
    height, width = guide.shape
    last = groups.shape[1] - 1
    columns = zeros((width,))
    for run in range(len(breaks) - 1):
        first, end = np.uint64(breaks[run]), np.uint64(breaks[run + 1])
        y, leftmost, rightmost = groups[first, 0] // width, xs[first], xs[breaks[run + 1] - 1]
        for offset in range(len(offsets)):
            dy, dx = offsets[offset, 0], offsets[offset, 1]
            start, stop = larger(leftmost, -dx), smaller(rightmost + PATCH, width - dx)
            if y + dy < 0 or y + dy + PATCH > height or stop - start < PATCH:
                continue
            for x in range(np.uint64(start), np.uint64(stop)):
                total = np.float32(0)
                for row in range(PATCH):
                    other = guide[np.uint64(y + dy + row), x + np.uint64(dx)]
                    difference = guide[np.uint64(y + row), x] - other
                    total += difference * difference
                columns[x] = total
            for index in range(first, end):
                left = xs[index]
                if left < start or left + PATCH > stop:
                    continue
                distance = np.float32(0)
                for column in range(PATCH):
                    distance += columns[np.uint64(left + column)]
                if distance < best[index, last]:
                    rank = last
                    while rank > 0 and best[index, np.uint64(rank - 1)] > distance:
                        here, above = np.uint64(rank), np.uint64(rank - 1)
                        best[index, here] = best[index, above]
                        groups[index, here] = groups[index, above]
                        rank -= 1
                    best[index, rank] = distance
                    groups[index, rank] = (y + dy) * width + left + dx


@kernel
def gather(image: Floats, groups: Places) -> Floats:
    """The groups' pixels, as `(member, group, pixel)`."""
    width, pixels = image.shape[1], image.ravel()
    out = empty((groups.shape[1], len(groups), PATCH * PATCH))
    for group in range(len(groups)):
        for member in range(groups.shape[1]):
            place = groups[group, member]
            for y in range(PATCH):
                for x in range(PATCH):
                    out[member, group, y * PATCH + x] = pixels[np.uint64(place + y * width + x)]
    return out


@kernel
def scatter(patches: Floats, groups: Places, weights: Floats, sums: Floats) -> None:
    """Add `patches` times their `(group, pixel)` weights to `sums[0]`, and those to `sums[1]`."""
    width, total, cover = sums.shape[2], sums[0].ravel(), sums[1].ravel()
    for group in range(len(groups)):
        for member in range(groups.shape[1]):
            place = groups[group, member]
            for y in range(PATCH):
                for x in range(PATCH):
                    pixel, weight = np.uint64(place + y * width + x), weights[group, y * PATCH + x]
                    total[pixel] += weight * patches[member, group, y * PATCH + x]
                    cover[pixel] += weight
