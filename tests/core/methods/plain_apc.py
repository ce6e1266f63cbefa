"""Adaptive principal components step by step in NumPy, batched over a row of regions."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def plain_shrink(image, sigma):
    height, width = image.shape
    padded = np.pad(image, ((7, 7 + -height % 7), (7, 7 + -width % 7)), "symmetric")
    total, cover = np.zeros_like(padded), np.zeros_like(padded)
    noise = sigma**2
    ramp = 7 - np.abs(np.arange(-6, 7, dtype=image.dtype))
    taper = np.outer(ramp, ramp)
    for row, regions in enumerate(sliding_window_view(padded, (21, 21))[::7, ::7]):
        patches = sliding_window_view(regions, (17, 17), axis=(1, 2)).reshape(-1, 25, 289)
        mean = patches.mean(axis=2, keepdims=True)
        centred = patches - mean
        variances, basis = np.linalg.eigh(centred @ centred.swapaxes(1, 2) / 289)
        ratios = noise / np.maximum(variances, noise)
        gains = np.maximum(1 - ratios - ratios**2, 0)
        wiener = (basis * gains[:, None]) @ basis.swapaxes(1, 2)
        clean = (wiener @ centred + mean).reshape(-1, 5, 5, 17, 17)
        middles = sum(clean[:, y, x, 4 - y : 17 - y, 4 - x : 17 - x] for y, x in np.ndindex(5, 5))
        for column, middle in enumerate(middles):
            place = np.s_[7 * row + 4 : 7 * row + 17, 7 * column + 4 : 7 * column + 17]
            total[place] += middle * taper
            cover[place] += 25 * taper
    inside = np.s_[7 : 7 + height, 7 : 7 + width]
    return total[inside] / cover[inside]
