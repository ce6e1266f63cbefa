"""Using a wait to load a method's kernels, or on a first run to compile them."""

import numpy as np

from lowcount.core.api.arrays import denoise
from lowcount.core.methods import METHODS
from lowcount.core.products.simulation import remnant
from lowcount.core.tiling.recipe import Recipe


def warm_up(recipe: Recipe) -> None:
    """Run the method on a small scene, with its default options since others may be slow."""
    counts = np.random.default_rng(0).poisson(remnant(1, 48, 2000))
    denoise(counts, recipe.method, workers=1)


def compile_all() -> str:
    """Compile the kernels of every method, and say what was done."""
    for method in METHODS:
        warm_up(Recipe.parse({"method": method}, "warmup"))
    return "The kernels are compiled."
