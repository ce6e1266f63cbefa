"""Adaptive principal components: accuracy beside the paper, and speed beside batched NumPy."""

from functools import partial

import numpy as np

from benchmarks.data import picture
from benchmarks.measure import Table, psnr, seconds
from lowcount import denoise
from tests.core.methods.plain_apc import plain_shrink

PUBLISHED = {
    "lena512": {50: 28.00, 25: 31.26, 15: 33.60},
    "barbara512": {50: 26.21, 25: 29.91, 15: 32.63},
}

apc = partial(denoise, method="apc", noise="gaussian", workers=1)


def noisy(truth, sigma, index):
    return np.random.default_rng(index).normal(truth, sigma).astype(np.float32)


def accuracy(draws):
    rows = []
    for name, figures in PUBLISHED.items():
        truth = picture(name)
        for sigma, paper in figures.items():
            images = [noisy(truth, sigma, index) for index in range(draws)]
            given, estimated = (
                np.mean([psnr(apc(image, sigma=told), truth, 255) for image in images])
                for told in (sigma, None)
            )
            scores = [f"{paper:.2f}", f"{given:.2f}", f"{given - paper:+.2f}", f"{estimated:.2f}"]
            rows.append([name, str(sigma), *scores])
    return Table(
        "Adaptive principal components: accuracy",
        f"PSNR in dB under Gaussian noise, over {draws} draws.",
        ["image", "σ", "paper", "ours, σ given", "difference (target ≥ −0.15)", "σ estimated"],
        rows,
    )


def speed():
    image = noisy(picture("lena512"), 25, 0)
    apc(image, sigma=25)
    ours, plain = seconds(partial(apc, image, sigma=25)), seconds(partial(plain_shrink, image, 25))
    return Table(
        "Adaptive principal components: speed",
        "CPU seconds on one thread for 512² pixels.",
        ["ours", "batched NumPy", "speed-up (target ≥ 3)"],
        [[f"{ours:.3f}", f"{plain:.3f}", f"{plain / ours:.1f}"]],
    )


def tables(draws):
    yield accuracy(draws)
    yield speed()
