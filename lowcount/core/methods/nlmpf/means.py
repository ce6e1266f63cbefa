"""Step 1: the mean over a search window, weighted by how alike the patches are.

    d²(x, y) = Σ κ(z) (Y(x + z) − Y(y + z))²
    w(x, y)  = exp(−max(d − √(2 m(x)), 0) / (μ √m(x)))

where m is the mean count of the window. With an exposure E and a background B, two pixels differ
by (Y − B) E′ − (Y′ − B′) E, which averages 0 where their fluxes are equal. d² is then scaled so
that noise alone gives 2m again, and the flux is Σ w (Y − B) / Σ w E.
"""

import numpy as np

from lowcount.core.methods.compiled import fast_exp, inlined, kernel
from lowcount.core.methods.observation import Floats, Observation
from lowcount.core.methods.smoothing import add_pair, filter_plane, gaussian_taps, per_exposure

TINY = np.float32(1e-20)
VECTOR = 32  # floats in a turn of a compiled loop; a remainder costs as much as the rest of a row


def box_mean(image: Floats, width: int) -> Floats:
    return filter_plane(image, np.full(width // 2 + 1, 1 / width, np.float32))


def nonlocal_flux(
    observation: Observation, search: int, patch: int, patch_kernel: str, mu: float
) -> Floats:
    """The first step's estimate of the flux, not clipped."""
    exposure = observation.exposure_or_ones()
    source = observation.counts - observation.background_or_zeros()
    noise = np.sqrt(box_mean(observation.counts, search))
    uneven = observation.exposure is not None or observation.background is not None
    variance = source  # unused where exposure and background are even
    if uneven:
        local = per_exposure(box_mean(source, search), box_mean(exposure, search))
        variance = observation.expected(np.maximum(local, 0))
    margin = search // 2 + patch // 2
    maps = np.stack([np.pad(a, margin, "symmetric") for a in (source, exposure, variance)])
    limits = np.stack([np.float32(2**0.5) * noise, 1 / np.maximum(np.float32(mu) * noise, TINY)])
    sums = np.stack([source, exposure])  # a pixel's own weight is 1
    _accumulate(maps, limits, *patch_weights(patch_kernel, patch // 2), search // 2, uneven, sums)
    return per_exposure(sums[0], sums[1])


def patch_weights(name: str, radius: int) -> tuple[Floats, Floats]:
    """κ as Σⱼ shares[j] × (the outer product of `taps`, cut at radius j)."""
    taps, shares = np.ones(radius + 1, np.float32), np.zeros(radius + 1, np.float32)
    if name == "gaussian":
        taps, shares[-1] = gaussian_taps(radius / 2, radius), 1
    elif name == "rectangular" or radius == 0:
        shares[-1] = (2 * radius + 1) ** -2
    else:
        shares[1:] = (2.0 * np.arange(1, radius + 1) + 1) ** -2 / radius
    return taps, shares


@kernel
def _patch_sums(
    terms: Floats, y: int, taps: Floats, shares: Floats, work: Floats, outer: Floats, out: Floats
) -> None:
    """Σ κ × terms along row `y`. It takes two passes for each ring of the patch, and subtracts
    nothing, so that a very bright pixel leaves no rounding error in its row."""
    radius = taps.size - 1
    width = _whole_vectors(out.size + 2 * radius)
    for x in range(width):
        work[0, x] = taps[0] * terms[y, x]
        outer[x] = 0
    for j in range(1, radius + 1):
        _widen(work[j], work[j - 1], taps[j], terms[y - j], terms[y + j], width)
    for x in range(out.size):
        out[x] = 0
    for j in range(radius, -1, -1):
        if shares[j] > 0:
            column = work[j, :width]  # as two halves, since this form of the loop vectorises
            add_pair(outer[:width], np.float32(0.5) * shares[j], column, column)
        tap = taps[j] if j else np.float32(0.5) * taps[0]
        add_pair(out, tap, outer[radius - j :], outer[radius + j :])


@inlined
def _widen(
    out: Floats, inner: Floats, tap: np.float32, above: Floats, below: Floats, width: int
) -> None:
    for x in range(width):
        out[x] = inner[x] + tap * (above[x] + below[x])


@inlined
def _whole_vectors(length: int) -> int:
    return (length + VECTOR - 1) // VECTOR * VECTOR


@inlined
def _gather(
    distance: Floats,
    source: Floats,
    exposure: Floats,
    limits: Floats,
    uneven: bool,
    sums: Floats,
    y: int,
) -> None:
    expected, sharpness, top, bottom = limits[0, y], limits[1, y], sums[0, y], sums[1, y]
    for x in range(top.size):
        d = distance[x] * (expected[x] if uneven else np.float32(1))
        # Capped, since smaller weights make denormal products, which are slow.
        weight = fast_exp(-min(max(d - expected[x], np.float32(0)) * sharpness[x], np.float32(60)))
        top[x] += weight * source[x]
        bottom[x] += weight * exposure[x]


@kernel
def _accumulate(
    maps: Floats,
    limits: Floats,
    taps: Floats,
    shares: Floats,
    reach: int,
    uneven: bool,
    sums: Floats,
) -> None:
    """Add every neighbour to `sums`. d is symmetric, so each offset serves its opposite too."""
    height, width = sums.shape[1:]
    radius = taps.size - 1
    margin = reach + radius
    source, exposure, variance = maps[0], maps[1], maps[2]
    columns = _whole_vectors(_whole_vectors(width + reach) + 2 * radius)
    squares = np.zeros((len(source), columns), np.float32)
    noises = np.zeros_like(squares)
    work = np.empty((radius + 1, columns), np.float32)
    outer = np.empty(columns, np.float32)
    lines = np.empty((2, columns), np.float32)
    for dy in range(reach + 1):
        for dx in range(-reach if dy else 1, reach + 1):
            lead, span = max(dx, 0), width + abs(dx)
            first = reach - lead
            for y in range(reach - dy, margin + height + radius):
                a, b, square = source[y, first:], source[y + dy, first + dx :], squares[y]
                if uneven:
                    ea, eb = exposure[y, first:], exposure[y + dy, first + dx :]
                    va, vb, noise = variance[y, first:], variance[y + dy, first + dx :], noises[y]
                    for x in range(span + 2 * radius):
                        difference = a[x] * eb[x] - b[x] * ea[x]
                        square[x] = difference * difference
                        noise[x] = va[x] * eb[x] * eb[x] + vb[x] * ea[x] * ea[x]
                else:
                    for x in range(span + 2 * radius):
                        square[x] = (a[x] - b[x]) * (a[x] - b[x])
            span = _whole_vectors(span)
            distance, noise = lines[0, :span], lines[1, :span]
            for y in range(-dy, height):
                row = margin + y
                _patch_sums(squares, row, taps, shares, work, outer, distance)
                if uneven:
                    _patch_sums(noises, row, taps, shares, work, outer, noise)
                    for x in range(span):
                        distance[x] /= max(noise[x], TINY)
                for x in range(span):
                    distance[x] = np.sqrt(min(distance[x], np.float32(1e36)))
                if y >= 0:
                    a, ea = source[row + dy, margin + dx :], exposure[row + dy, margin + dx :]
                    _gather(distance[lead:], a, ea, limits, uneven, sums, y)
                if y + dy < height:
                    a, ea = source[row, margin - dx :], exposure[row, margin - dx :]
                    _gather(distance[lead - dx :], a, ea, limits, uneven, sums, y + dy)
