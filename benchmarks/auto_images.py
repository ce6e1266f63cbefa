"""`auto` on single images: accuracy, what it must not invent or hide, and speed."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter

from benchmarks.data import at_peak, draw
from benchmarks.measure import Table, psnr, seconds
from benchmarks.plain_nlpca import plain_nlpca
from lowcount import denoise
from tests.core.methods.auto.image_trials import (
    aperture_fluxes,
    divergence,
    roughness_of_noise,
    source_field,
)

PEAKS = (0.1, 0.2, 0.5, 1, 2, 4)
ITERATIVE_VST_BM3D = {  # Azzari and Foi (2016), table I
    "saturn": (21.64, 23.15, 25.77, 27.35, 28.83, 30.11),
    "house": (18.48, 19.68, 21.54, 23.03, 24.62, 26.08),
    "cameraman": (17.45, 18.40, 19.79, 21.07, 22.25, 24.10),
}

auto = partial(denoise, workers=1)


def tables(draws: int) -> Iterator[Table]:
    yield _pictures(draws)
    yield _fields()
    yield _noise(draws)
    yield _sources(draws)
    yield _speed()


def _pictures(draws):
    def score(name, peak):
        truth = at_peak(name, peak)
        return np.mean([psnr(auto(draw(truth, index)), truth, peak) for index in range(draws)])

    def row(label, scores):
        return [label, *(f"{value:.2f}" for value in (*scores, np.mean(scores)))]

    ours = {name: [score(name, peak) for peak in PEAKS] for name in ITERATIVE_VST_BM3D}
    rows = []
    for name, published in ITERATIVE_VST_BM3D.items():
        rows += [row(f"{name}, `auto`", ours[name]), row(f"{name}, published", published)]
    for label, scores in (("all, `auto`", ours), ("all, published (target)", ITERATIVE_VST_BM3D)):
        rows.append(row(label, np.mean(list(scores.values()), axis=0)))
    return Table(
        "`auto` against iterative VST + BM3D",
        f"PSNR in dB at each peak, the mean of {draws} draws. The published figures are from "
        "table I of Azzari and Foi (2016).",
        ["image", *map(str, PEAKS), "mean"],
        rows,
    )


def _fields():
    rows = []
    for sky, blur in ((0.005, 2), (0.02, 1), (0.5, 2)):
        truth = source_field(sky, blur)
        counts = draw(truth, 0)
        blurs = (gaussian_filter(counts * 1.0, 2 ** (step / 2)) for step in range(9))
        losses = [divergence(auto(counts, name), truth) for name in ("auto", "nlpca", "msvst")]
        losses.append(min(divergence(blurred, truth) for blurred in blurs))
        rows.append([str(sky), str(blur), *(f"{loss:.4f}" for loss in losses)])
    return Table(
        "`auto` on simulated X-ray fields",
        "Point sources and a cluster on 256² pixels, one draw. The likelihood lost against the "
        "truth in nats a photon: less is better. The Gaussian's width is chosen with the truth.",
        ["sky, counts a pixel", "source width", "`auto`", "`nlpca`", "`msvst`", "best Gaussian"],
        rows,
    )


def _noise(draws):
    def cell(level, size):
        rms = np.array([roughness_of_noise(level, size, seed) for seed in range(10 * draws)])
        return f"{np.mean(rms >= 0.05):.0%} (worst {rms.max():.0%})"

    return Table(
        "`auto` on pure noise",
        f"The share of {10 * draws} draws in which the estimate's rms is 5% of its mean or more.",
        ["counts a pixel", "128²", "256²"],
        [[str(n), cell(n, 128), cell(n, 256)] for n in (0.05, 5)],
    )


def _sources(draws):
    def cell(sky, sigma):
        kept, seen = np.mean([aperture_fluxes(sky, sigma, seed) for seed in range(draws)], axis=0)
        return f"{kept:.0f} ({seen:.0f})"

    sigmas = (0, 1, 2, 3)
    return Table(
        "`auto` on a point source of 100 counts",
        f"Counts above the sky within 3σ, and at least 3 pixels, the mean of {draws} draws. The "
        "target is 90 to 110. In brackets, the same sum over the raw counts.",
        ["sky, counts a pixel", *(f"σ = {sigma}" for sigma in sigmas)],
        [[str(sky), *(cell(sky, sigma) for sigma in sigmas)] for sky in (0.01, 0.5, 5)],
    )


def _speed():
    rows = []
    for name, peak in (("saturn", 0.2), ("cameraman", 4)):
        counts = draw(at_peak(name, peak), 0)
        ours, plain = seconds(partial(auto, counts), 2), seconds(partial(plain_nlpca, counts), 1)
        rows.append([f"{name}, peak {peak}", f"{ours:.2f}", f"{plain:.2f}", f"{ours / plain:.2f}"])
    field = draw(source_field(0.005, 2, 1024), 0)
    rows.append(["X-ray field, 1024²", f"{seconds(partial(auto, field), 1):.2f}", "", ""])
    return Table(
        "The speed of `auto` on an image",
        "CPU seconds on one thread. The target is a ratio of at most 0.5 on 256² pixels.",
        ["image", "`auto`", "plain NumPy NL-PCA", "ratio"],
        rows,
    )
