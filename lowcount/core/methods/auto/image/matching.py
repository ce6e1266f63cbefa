"""Groups of similar patches. A patch is named by the flat index of its first pixel."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from lowcount.core.methods.compiled import kernel
from lowcount.core.methods.observation import Floats

Places = NDArray[np.int32]

PATCH = 8  # pixels, as in BM3D
STRIDE = 4  # between reference patches
SEARCH = 18  # the radius within which a reference looks for its like


def references(wanted: NDArray[np.bool_]) -> Places:
    """The patches on a lattice that between them cover every `wanted` pixel, row by row."""
    ys, xs = (np.unique(np.r_[0 : size - PATCH : STRIDE, size - PATCH]) for size in wanted.shape)
    rows = sliding_window_view(wanted, PATCH, axis=0)[ys].any(axis=-1)
    touched = sliding_window_view(rows, PATCH, axis=1)[:, xs].any(axis=-1)
    return (ys[:, None] * wanted.shape[1] + xs)[touched].astype(np.int32)


def match(guide: Floats, places: Places, members: int) -> Places:
    """For each of `places`, itself and then the patches nearest to it in squared distance."""
    offsets = np.mgrid[-SEARCH : SEARCH + 1, -SEARCH : SEARCH + 1].reshape(2, -1).T
    lengths = (offsets**2).sum(axis=1)
    # Near patches are the likeliest to match, so trying them first saves most of the sorting.
    offsets = offsets[np.argsort(lengths, kind="stable")[: np.count_nonzero(lengths <= SEARCH**2)]]
    ys, xs = np.divmod(places, guide.shape[1])
    breaks = np.flatnonzero((np.diff(ys) > 0) | (np.diff(xs) > 4 * PATCH)) + 1
    groups = np.repeat(places[:, None], members, axis=1)
    _match_runs(guide, np.r_[0, breaks, len(places)], offsets.astype(np.int64, order="C"), groups)
    return groups


@kernel
def _match_runs(
    guide: Floats, breaks: NDArray[np.int64], offsets: NDArray[np.int64], groups: Places
) -> None:
    """References in one run lie side by side, and share the sums down each column."""
    height, width = guide.shape
    last = groups.shape[1] - 1
    columns = np.zeros(width, np.float32)
    for run in range(len(breaks) - 1):
        found = groups[breaks[run] : breaks[run + 1]]
        y = found[0, 0] // width
        xs = found[:, 0] - y * width
        best = np.full(found.shape, np.inf, np.float32)
        for offset in range(len(offsets)):
            dy, dx = offsets[offset, 0], offsets[offset, 1]
            start, stop = max(xs[0], -dx), min(xs[-1] + PATCH, width - dx)
            if y + dy < 0 or y + dy + PATCH > height or stop - start < PATCH:
                continue
            for x in range(np.uint64(start), np.uint64(stop)):
                total = np.float32(0)
                for row in range(PATCH):
                    other = guide[np.uint64(y + dy + row), x + np.uint64(dx)]
                    total += (guide[np.uint64(y + row), x] - other) ** 2
                columns[x] = total
            for index in range(len(xs)):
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
                        found[index, here] = found[index, above]
                        rank -= 1
                    best[index, rank] = distance
                    found[index, rank] = (y + dy) * width + left + dx


@kernel
def gather(image: Floats, groups: Places) -> Floats:
    """The groups' pixels, as `(member, group, pixel)`."""
    width, pixels = image.shape[1], image.ravel()
    out = np.empty((groups.shape[1], len(groups), PATCH * PATCH), np.float32)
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
