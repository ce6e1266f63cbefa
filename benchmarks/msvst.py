"""MS-VST: accuracy beside Sparse2D, and speed beside scipy.ndimage."""

from functools import partial

import numpy as np
from scipy.ndimage import correlate1d

from benchmarks import observations
from benchmarks.data import draw, picture
from benchmarks.measure import Table, seconds
from benchmarks.nlmpf import nmise_table
from lowcount import denoise

PUBLISHED = {
    "spots": ((5, 1e-2), 0.0663),
    "galaxy": ((3, 1e-4), 0.0338),
    "ridges": ((3, 1e-5), 0.0198),
    "barbara": ((5, 1e-3), 0.3787),
    "cells": ((5, 1e-3), 0.1491),
}
SPARSE2D_GAINS = {"independent": (0.6667, 1.0747, 1.2525, 1.7666), "shared": (0.9034, 1.0135)}


def real_data():
    rows = []
    for channels, gains in SPARSE2D_GAINS.items():
        denoiser = partial(denoise, method="msvst", channels=channels, workers=1)
        for name, theirs in zip(observations.NAMES, gains, strict=False):
            ours = observations.gain(denoiser, observations.counts(name))
            rows.append([name, channels, f"{theirs:.4f}", f"{ours:.4f}"])
    return Table(
        "MS-VST: real observations",
        "Held-out gain in nats a photon, higher is better. Shared channels are the 2D+1D form.",
        ["observation", "channels", "Sparse2D", "ours"],
        rows,
    )


def scipy_filtering(image, scales, transforms):
    for _ in range(transforms):
        smooth = image
        for scale in range(scales):
            taps = np.zeros(4 * 2**scale + 1)
            taps[:: 2**scale] = np.array([1, 4, 6, 4, 1]) / 16
            smooth = correlate1d(correlate1d(smooth, taps, 0), taps, 1)


def speed():
    counts = draw(np.tile(picture("galaxy"), (4, 4)), 0)
    work = partial(denoise, counts, "msvst", scales=5, iterations=10, workers=1)
    work()
    ours = seconds(work)
    theirs = seconds(partial(scipy_filtering, counts.astype(np.float32), 5, 11), repeats=2)
    return Table(
        "MS-VST: speed",
        "CPU seconds on one thread for 1024² pixels, 5 scales and 10 iterations: the whole method "
        "against its eleven transforms alone in scipy.ndimage.",
        ["ours", "scipy.ndimage", "speed-up (target ≥ 15)"],
        [[f"{ours:.3f}", f"{theirs:.3f}", f"{theirs / ours:.1f}"]],
    )


def shared_channels():
    truth = np.tile(picture("galaxy"), (4, 4))
    levels = np.geomspace(1, 0.1, 64)
    cube = np.stack([draw(level * truth, k).astype(np.int16) for k, level in enumerate(levels)])
    denoise(cube[:4, :32, :32], "msvst")
    alone, shared = (
        seconds(partial(denoise, cube, "msvst", channels=channels, workers=1), repeats=2)
        for channels in ("independent", "shared")
    )
    return Table(
        "MS-VST: shared channels",
        "CPU seconds on one thread for 64 planes of 1024² pixels, with the default options.",
        ["independent", "shared", "ratio (target ≤ 3)"],
        [[f"{alone:.1f}", f"{shared:.1f}", f"{shared / alone:.2f}"]],
    )


def tables(draws):
    yield nmise_table("MS-VST: accuracy", "msvst", ("scales", "p_value"), PUBLISHED, draws)
    yield real_data()
    yield speed()
    yield shared_channels()
