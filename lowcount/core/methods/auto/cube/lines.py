"""Lines that belong to one region, which are taken out before the channels share anything.

Left in, such a line would be blurred with the field's colours, and its photons would brighten
the region in every other channel.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lowcount.core.methods.auto.blend import Doubles
from lowcount.core.methods.auto.cube.line_regions import (
    continuum_counts,
    find_core,
    with_wings,
)
from lowcount.core.methods.auto.cube.line_search import (
    Mask,
    confirm,
    find_windows,
    with_flanks,
)
from lowcount.core.methods.auto.cube.planes import (
    Planes,
    denoised_ratio,
    flat_sum,
    images,
    threshold,
)
from lowcount.core.methods.interface import Seed
from lowcount.core.methods.observation import Cube, Floats, Observation


@dataclass(frozen=True)
class Lines:
    """Voxels that are modelled apart. The fields are stored between the two steps."""

    line: NDArray[np.int64]
    """The line that each channel belongs to, or -1."""
    regions: Mask
    """A plane for each line."""
    shapes: Floats
    """The flux in each region, continuum included."""
    profile: Doubles
    """Each channel's factor on its line's shape."""

    @classmethod
    def none(cls, shape: tuple[int, int, int]) -> "Lines":
        planes = np.zeros((0, *shape[1:]), np.float32)
        return cls(np.full(shape[0], -1), planes.astype(bool), planes, np.zeros(shape[0]))

    def __iter__(self) -> Iterator[tuple[range, Mask]]:
        for line, region in enumerate(self.regions):
            channels = np.flatnonzero(self.line == line)
            yield range(channels[0], channels[-1] + 1), region

    def add(self, cube: Cube, window: range, region: Mask, seed: Seed) -> "Lines":
        """These lines and one more, fitted to the counts of `cube` in `window` and `region`."""
        shape = _shape(flat_sum(cube, np.ones(len(self.line)), window), region, seed)
        line, profile = self.line.copy(), self.profile.copy()
        line[window], profile[window] = len(self.regions), _profile(cube, window, region, shape)
        regions = np.concatenate([self.regions, region[None]])
        return Lines(line, regions, np.concatenate([self.shapes, shape[None]]), profile)

    def hide(self, cube: Cube) -> Cube:
        """The cube as if these voxels had not been observed."""

        def read(start: int, stop: int) -> Observation:
            block, lines = cube.read(start, stop), self.line[start:stop]
            seen = ~self.regions[lines] | (lines < 0)[:, None, None]
            block = Observation(block.counts, block.exposure_or_ones(), block.background)
            return block.map(lambda array: array * seen)

        return Cube(cube.shape, read) if len(self.regions) else cube

    def restore(self, channel: int, image: Observation, source: Floats) -> Floats:
        """Put the line of `channel` into the source's counts, as estimated without it."""
        line = self.line[channel]
        own = self.shapes[line] * np.float32(self.profile[channel]) * image.exposure_or_ones()
        return np.where(self.regions[line], own, source)

    def notes(self) -> list[dict[str, object]]:
        return [{"channels": list(window), "pixels": int(region.sum())} for window, region in self]


def find_lines(cube: Cube, spectrum: Doubles, seed: Seed) -> Lines:
    lines = Lines.none(cube.shape)
    for guess in find_windows(cube, spectrum):
        rest, own = lines.hide(cube), seed.child(guess.start)
        counts, model, core = _locate(rest, spectrum, guess, own.child(0))
        found = confirm(rest, guess, core) if core.any() else None
        if found and found[0] != guess:  # the right channels show the edge better
            counts, model, core = _locate(rest, spectrum, found[0], own.child(0))
            found = confirm(rest, found[0], core)
        if found and lines.line[found[0]].max() < 0:
            lines = lines.add(cube, found[0], with_wings(counts, model, found[1]), own.child(1))
    return lines


def _locate(
    cube: Cube, spectrum: Doubles, window: range, seed: Seed
) -> tuple[Floats, Floats, Mask]:
    """The counts in `window`, those that its flanks predict, and where the first stand out."""
    around, least = with_flanks(window, cube), threshold(cube.shape)
    sides = range(around.start, window.start), range(window.stop, around.stop)
    continuum = denoised_ratio(*flat_sum(cube, spectrum, *sides), seed, quick=True)
    inside = flat_sum(cube, spectrum, window)
    model = continuum_counts(inside, continuum, least)
    return inside.counts, model, find_core(inside, model, least)


def _shape(inside: Planes, region: Mask, seed: Seed) -> Floats:
    """The flux in `region`, denoised as if nothing else were observed, so that none leaks out."""
    rows, columns = np.nonzero(region)
    box = np.s_[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
    counts, exposure, background = (array[box] for array in inside)
    shape = np.zeros(region.shape, np.float32)
    shape[box] = denoised_ratio(counts, exposure * region[box], background, seed, quick=True)
    return shape


def _profile(cube: Cube, window: range, region: Mask, shape: Floats) -> Doubles:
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
