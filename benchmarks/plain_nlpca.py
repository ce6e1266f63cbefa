"""Poisson NL-PCA as published, in plain float64 NumPy: the peer that speed is measured against.

Salmon, Deledalle, Willett and Harmany (2012), algorithm 1 with the settings of section 4. The
start and the stopping rule are those of the authors' program, as the printed start overflows.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.cluster import KMeans

PATCH, CLUSTERS, RANK, PASSES = 20, 14, 4, 2
ITERATIONS, TOLERANCE, RIDGE = 20, 0.1, 1e-3
LONGEST_STEP = 4.0  # in log intensity; unbounded Newton steps overflow now and then


def plain_nlpca(counts, seed=0):
    """The intensity behind a 2-D image of counts."""
    rng = np.random.default_rng(seed)
    estimate = np.asarray(counts, np.float64)
    noisy = patches_of(estimate)
    for _ in range(PASSES):
        labels = KMeans(CLUSTERS, n_init=1, random_state=seed).fit_predict(patches_of(estimate))
        denoised = np.empty_like(noisy)
        for label in np.unique(labels):
            denoised[labels == label] = poisson_pca(noisy[labels == label], rng)
        estimate = reproject(denoised, estimate.shape)
    return estimate


def patches_of(image):
    return sliding_window_view(image, (PATCH, PATCH)).reshape(-1, PATCH * PATCH)


def poisson_pca(patches, rng):
    u = np.zeros((len(patches), RANK))
    v = rng.standard_normal((RANK, patches.shape[1]))
    v[0] = 1
    v /= np.linalg.norm(v, axis=1, keepdims=True)
    fitted = np.ones_like(patches)
    for _ in range(ITERATIONS):
        before = np.sqrt(fitted)
        u -= newton_step(patches, fitted, v)  # equation 8
        v -= newton_step(patches.T, np.exp(u @ v).T, u.T).T  # equation 9
        fitted = np.exp(u @ v)
        if np.abs(np.sqrt(fitted) - before).mean() < TOLERANCE * before.mean():
            break
    return fitted


def newton_step(counts, fitted, fixed):
    """The steps of all rows at once: one product for the Hessians and one batched solve."""
    pairs = (fixed[:, None] * fixed).reshape(RANK * RANK, -1)
    hessians = (fitted @ pairs.T).reshape(-1, RANK, RANK) + RIDGE * np.eye(RANK)
    step = np.linalg.solve(hessians, ((fitted - counts) @ fixed.T)[..., None])[..., 0]
    reach = np.abs(step) @ np.abs(fixed).max(axis=1)
    return step * (LONGEST_STEP / np.maximum(reach, LONGEST_STEP))[:, None]


def reproject(patches, shape):
    rows, columns = shape[0] - PATCH + 1, shape[1] - PATCH + 1
    patches = patches.reshape(rows, columns, PATCH, PATCH)
    total, cover = np.zeros(shape), np.zeros(shape)
    for y, x in np.ndindex(PATCH, PATCH):
        total[y : y + rows, x : x + columns] += patches[:, :, y, x]
        cover[y : y + rows, x : x + columns] += 1
    return total / cover
