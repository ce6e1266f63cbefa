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
    Crop,
    Mask,
    confirm,
    find_suspects,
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
    lines, least = Lines.none(cube.shape), threshold(cube.shape)
    for guess, crop in find_suspects(cube, spectrum):
        part, own = _cropped(lines.hide(cube), crop), seed.child(guess.start)
        counts, model, core = _locate(part, spectrum, guess, least, own.child(0))
        found = confirm(part, guess, core, least) if core.any() else None
        if found and found[0] != guess:  # the right channels show the edge better
            counts, model, core = _locate(part, spectrum, found[0], least, own.child(0))
            found = confirm(part, found[0], core, least)
        if found and lines.line[found[0]].max() < 0:
            region = np.zeros(cube.shape[1:], bool)
            region[crop] = with_wings(counts, model, found[1])
            if region.mean() < 0.5:  # else it is the field's line, or the channels are unrelated
                lines = lines.add(cube, found[0], region, own.child(1))
    return lines


def _cropped(cube: Cube, crop: Crop) -> Cube:
    height, width = (len(range(size)[cut]) for size, cut in zip(cube.shape[1:], crop, strict=True))

    def read(start: int, stop: int) -> Observation:
        # One slab of the crop may span many slabs of the cube.
        parts = [image[crop] for _, image in images(cube, range(start, stop))]
        return Observation(
            np.stack([part.counts for part in parts]),
            np.stack([part.exposure_or_ones() for part in parts]),
            np.stack([part.background_or_zeros() for part in parts]),
        )

    return Cube((cube.shape[0], height, width), read)


def _locate(
    cube: Cube, spectrum: Doubles, window: range, least: float, seed: Seed
) -> tuple[Floats, Floats, Mask]:
    """The counts in `window`, those that its flanks predict, and where the first stand out."""
    around = with_flanks(window, cube)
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
