"""NLMPF: accuracy beside the authors' program, and speed beside scikit-image."""

from functools import partial

import numpy as np
from skimage.restoration import denoise_nl_means

from benchmarks.data import draw, picture
from benchmarks.measure import Table, seconds
from lowcount import denoise

NAMES = ("search", "patch", "mu", "blur_size", "blur_sigma")
PUBLISHED = {
    "spots": ((19, 13, 0.15, 5, 1), 0.0259),
    "galaxy": ((13, 3, 0.2, 5, 1), 0.0301),
    "ridges": ((9, 21, 0.2, 7, 2), 0.0161),
    "barbara": ((15, 21, 0.1, 1, 0), 0.1148),
    "cells": ((7, 13, 0.2, 3, 1), 0.0795),
}


def nmise(name, method, draws, **options):
    """The mean of (estimate − truth)² / truth where the truth is positive, over `draws`."""
    truth = picture(name)
    lit = truth > 0
    estimates = (denoise(draw(truth, k), method, workers=1, **options) for k in range(draws))
    return np.mean([((each - truth)[lit] ** 2 / truth[lit]).mean() for each in estimates])


def nmise_table(title, method, names, published, draws):
    rows = []
    for name, (settings, theirs) in published.items():
        ours = nmise(name, method, draws, **dict(zip(names, settings, strict=True)))
        default = nmise(name, method, draws)
        rows.append(
            [name, f"{theirs:.4f}", f"{ours:.4f}", f"{ours / theirs:.2f}", f"{default:.4f}"]
        )
    return Table(
        title,
        f"NMISE, lower is better, over {draws} draws. The authors' program ran on one draw.",
        [
            "image",
            "authors' program",
            "ours, same settings",
            "ratio (target ≤ 1.1)",
            "our defaults",
        ],
        rows,
    )


def speed():
    counts = draw(picture("barbara"), 0)
    image, rows = counts.astype(np.float32), []
    for patch in (5, 11, 21, 41):
        work = partial(denoise, counts, "nlmpf", search=15, patch=patch, workers=1)
        work()
        ours, theirs = seconds(work), seconds(partial(denoise_nl_means, image, patch, 7, h=2.0))
        times = [f"{1000 * each:.1f}" for each in (ours, ours / patch, theirs)]
        rows.append([str(patch), *times, f"{theirs / ours:.2f}"])
    return Table(
        "NLMPF: speed",
        "CPU milliseconds on one thread for 256² pixels and a search window of 15.",
        ["patch", "ours", "ours / patch", "scikit-image", "speed-up (target ≥ 2 at patch 21)"],
        rows,
    )


def tables(draws):
    yield nmise_table("NLMPF: accuracy", "nlmpf", NAMES, PUBLISHED, draws)
    yield speed()
