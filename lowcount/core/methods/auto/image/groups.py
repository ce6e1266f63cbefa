"""Collaborative filtering of similar patches (Dabov et al., 2007) for counts.

As in Azzari and Foi (2016), each round mixes the counts with the estimate so far, bins them,
stabilises their variance, and filters by a hard threshold and then by Wiener's rule.
"""

from functools import cache

import numpy as np

from lowcount.core.base.workers import side_by_side, together
from lowcount.core.methods.auto.evidence import TINY, ramp
from lowcount.core.methods.auto.image.matching import (
    PATCH,
    Places,
    gather,
    match,
    references,
    scatter,
)
from lowcount.core.methods.bins import binned, unbinned
from lowcount.core.methods.observation import Floats, Observation
from lowcount.core.methods.pieces import spans
from lowcount.core.methods.smoothing import gaussian, per_exposure

# The mean PSNR of test pictures moves by under 0.1 dB over a quarter either way in each of these.
MIX = 0.8  # the share of the counts in their mixture with the estimate
THRESHOLD = 2.9  # standard deviations
CAUTION = 1.25  # times the noise in Wiener's rule, as the pilot holds some of it
MATCHED_NOISE = 0.75  # the share of the residuals in the image that the first stage matches
KEPT_SIGMA = 3  # bins; what is wider than this was better estimated in wider bins
LEAST_PHOTONS = 8  # in a patch, for it to be filtered at all; at twice as many it counts in full
LEAST_DETAIL = 0.6  # likewise, the squared signal-to-noise ratio of what the patch already shows

MEMBERS = 16, 32  # of a group in the two stages, as in BM3D
OFFSET = 3 / 8 * MIX**2  # Anscombe's, for the mixture
CHUNK = 32  # groups filtered at once, which then stay in the cache


def refine(observation: Observation, flux: Floats, width: int, *, widest: bool) -> Floats:
    """`flux` after a round in bins `width` pixels wide, wherever those hold photons enough.

    What is finer than a bin is kept, and so is what is much wider unless the bins are the `widest`.
    """
    if min(flux.shape) < PATCH * width:
        return flux
    bins, sums = binned(observation, width), binned(Observation(flux), width)
    pilot = sums.counts / sums.exposure_or_ones()  # the image's edge cuts some bins short
    clean = 2 * np.sqrt(pilot + OFFSET)

    def lit() -> Floats:
        # The faint side of an edge is left alone, where the cosines would ring.
        model = bins.expected(pilot)
        photons = np.minimum(gaussian(model, PATCH / 3), model) * PATCH**2
        return ramp(photons, LEAST_PHOTONS, 2 * LEAST_PHOTONS)

    def detailed() -> Floats | None:
        return None if widest else gaussian((clean - gaussian(clean, KEPT_SIGMA)) ** 2, PATCH / 2)

    (noise, variance), share, detail = together(
        lambda: _stabilised_residuals(bins, pilot), lit, detailed
    )
    if detail is not None:
        share *= ramp(detail / variance * PATCH**2 / LEAST_DETAIL, 1, 2)
    places = references(share > 0)
    if not len(places):
        return flux
    noisy = clean + noise
    groups = match(clean + MATCHED_NOISE * noise, places, MEMBERS[0])
    basic = _filtered(noisy, None, variance, groups, clean)
    final = _filtered(noisy, basic, variance, match(basic, places, MEMBERS[1]), clean)
    fresh = np.maximum(np.maximum(final / 2, 0) ** 2 - OFFSET, pilot / 10)
    if not widest:
        fresh *= (gaussian(pilot, KEPT_SIGMA) + TINY) / (gaussian(fresh, KEPT_SIGMA) + TINY)
    ratio = 1 + share * ((fresh + TINY) / (pilot + TINY) - 1)
    return flux * unbinned(ratio * width**2, width, flux.shape)


def _stabilised_residuals(bins: Observation, pilot: Floats) -> tuple[Floats, Floats]:
    """What the counts add to 2 √(pilot + OFFSET), with zero mean, and its variance over a patch."""
    model = bins.expected(pilot)
    root = np.sqrt(model + OFFSET)
    # The second-order mean and variance, with offsets that make them hold for faint bins too.
    bias = MIX**2 / 4 * model / (model + 2 * OFFSET) ** 1.5
    around = gaussian(model, 1) + 0.01
    variance = MIX**2 * around / (around + OFFSET)
    residuals = 2 * (np.sqrt((1 - MIX) * model + MIX * bins.counts + OFFSET) - root) + bias
    scale = root / np.sqrt(pilot + OFFSET)
    if bins.exposure is not None:
        # A bin less exposed than its neighbours leans on the pilot, and does not raise the noise.
        typical = per_exposure(gaussian(bins.exposure**2, 2), gaussian(bins.exposure, 2))
        scale /= np.maximum(np.maximum(bins.exposure, typical), 1e-3)
        scale *= bins.exposure > 0
    return residuals * scale, gaussian(variance * scale**2, PATCH / 4) + 1e-4


def _filtered(
    noisy: Floats, pilot: Floats | None, variance: Floats, groups: Places, elsewhere: Floats
) -> Floats:
    """Shrink each group's spectrum: by a hard threshold, or by Wiener's rule given a `pilot`."""
    members, width = groups.shape[1], noisy.shape[1]
    haar, cosines = _haar(members), _cosines()
    forward = np.ascontiguousarray(cosines.T)
    window = np.outer(*[np.kaiser(PATCH, 2)] * 2).ravel().astype(np.float32)
    variances = variance.ravel()[groups + PATCH // 2 * (width + 1)]
    # Among members that are barely exposed, the mean would let the noise of the others through.
    variances = np.maximum(variances.mean(axis=1), 0.8 * variances.max(axis=1))

    def spectra(image: Floats, chunk: Places) -> Floats:
        flat = gather(image, chunk).reshape(-1, PATCH**2) @ forward
        return (haar @ flat.reshape(members, -1)).reshape(members, len(chunk), -1)

    def filtered(chunk: Places, noise: Floats) -> tuple[Floats, Floats]:
        spectrum = spectra(noisy, chunk)
        if pilot is None:
            gains = (spectrum * spectrum > THRESHOLD**2 * noise).astype(np.float32)
        else:
            gains = spectra(pilot, chunk) ** 2
            gains /= gains + CAUTION * noise
        gains[0, :, 0] = 1
        spectrum *= gains
        patches = (haar.T @ spectrum.reshape(members, -1)).reshape(-1, PATCH**2) @ cosines
        weights = window / (noise * np.einsum("mgp,mgp->g", gains, gains)[:, None])
        return patches.reshape(spectrum.shape), weights

    def summed(span: range) -> tuple[slice, Floats]:
        """The sums of a run of groups, in the rows that they reach."""
        own, noises = groups[span.start : span.stop], variances[span.start : span.stop, None]
        top, bottom = int(own.min()) // width, int(own.max()) // width + PATCH
        sums = np.zeros((2, bottom - top, width), np.float32)
        for start in range(0, len(own), CHUNK):
            chunk = own[start : start + CHUNK]
            patches, weights = filtered(chunk, noises[start : start + CHUNK])
            scatter(patches, chunk - top * width, weights, sums)
        return slice(top, bottom), sums

    sums = np.zeros((2, *noisy.shape), np.float32)
    for rows, part in side_by_side(summed, spans(len(groups), 4 * CHUNK)):
        sums[:, rows] += part
    return np.divide(sums[0], sums[1], out=elsewhere.copy(), where=sums[1] > 0)


@cache
def _haar(size: int) -> Floats:
    if size == 1:
        return np.ones((1, 1), np.float32)
    rows = np.kron(_haar(size // 2), [1, 1]), np.kron(np.eye(size // 2), [1, -1])
    return (np.vstack(rows) / 2**0.5).astype(np.float32)


@cache
def _cosines() -> Floats:
    """The orthonormal DCT of a flattened patch."""
    steps = np.arange(PATCH)
    line = np.cos(np.pi * np.outer(steps, steps + 0.5) / PATCH)
    line /= np.linalg.norm(line, axis=1, keepdims=True)
    return np.kron(line, line).astype(np.float32)
