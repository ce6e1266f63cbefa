"""The public test data, which is not part of the project: LOWCOUNT_DATA names its folder."""

import os
from pathlib import Path

import numpy as np
from PIL import Image

FOLDER = Path(os.environ.get("LOWCOUNT_DATA", Path(__file__).parents[2] / "shared" / "data"))


def picture(name):
    """A test image as float64: grey levels from a PNG, intensities from a `.npy`."""
    array = FOLDER / "images" / f"{name}.npy"
    if array.exists():
        return np.load(array).astype(np.float64)
    return np.asarray(Image.open(array.with_suffix(".png")).convert("L"), np.float64)


def at_peak(name, peak):
    image = picture(name)
    return image / image.max() * peak


def draw(truth, index):
    """The Poisson draw number `index` of `truth`."""
    return np.random.default_rng(index).poisson(truth)
