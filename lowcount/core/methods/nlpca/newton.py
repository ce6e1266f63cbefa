"""One Newton step on one factor of UV while the other is held (equations 8, 9 and 11).

The two equations are the same problem transposed, so one kernel serves both. It solves `m`
independent problems side by side in the vector lanes, each with `n` observations.
`data` is `(layer, n, m)`, with the layers that `likelihood` describes.
"""

import numpy as np

from lowcount.core.methods.compiled import fast_exp, kernel
from lowcount.core.methods.nlpca.likelihood import LARGEST_LOG, ONE, TINY, ZERO
from lowcount.core.methods.nlpca.products import add_product
from lowcount.core.methods.observation import Floats

STRIP = 16  # observations at a time: their work arrays stay in the first-level cache
LONGEST_STEP = np.float32(3)  # in log intensity, because a full step from below overshoots
DAMPING = np.float32(1.0001)  # on the diagonal: keeps a Hessian invertible in float32
SWEEPS = 4  # of coordinate descent under the L1 penalty


@kernel
def newton_step(
    data: Floats,
    fixed: Floats,
    free: Floats,
    centre: Floats,
    precision: Floats,
    ridge: float,
    sparsity: float,
    poisson: bool,
) -> tuple[Floats, Floats, float]:
    """Move `free` `(rank, m)` toward the best fit of `fixed.T @ free` to the data.

    `centre` and `precision` are a Gaussian prior on each column of `free`. Returns the inverse
    Hessians `(rank², m)`, each problem's summed weight, and the longest step in log intensity.
    """
    rank, m = free.shape
    gradient, packed = _derivatives(data, fixed, free, poisson)
    hessian = np.empty((rank * rank, m), np.float32)
    pair = 0
    for k in range(rank):
        for j in range(k + 1):
            for i in range(m):
                value = packed[pair, i] + precision[k, j]
                hessian[k * rank + j, i] = value
                hessian[j * rank + k, i] = value
            pair += 1
        for i in range(m):
            hessian[k * rank + k, i] = hessian[k * rank + k, i] * DAMPING + np.float32(ridge)
        for j in range(rank):
            for i in range(m):
                gradient[k, i] += precision[k, j] * (free[j, i] - centre[j])
    inverse = inverted(hessian, rank)
    step = np.zeros((rank, m), np.float32)
    for k in range(rank):
        for j in range(rank):
            for i in range(m):
                step[k, i] -= inverse[k * rank + j, i] * gradient[j, i]
    if sparsity > 0:
        _sparsify(step, free, gradient, hessian, np.float32(sparsity))
    reach = np.zeros(m, np.float32)
    if poisson:
        for k in range(rank):
            largest = ZERO
            for n in range(fixed.shape[1]):
                largest = max(largest, abs(fixed[k, n]))
            for i in range(m):
                reach[i] += largest * abs(step[k, i])
    for k in range(rank):
        for i in range(m):
            free[k, i] += step[k, i] * (LONGEST_STEP / max(reach[i], LONGEST_STEP))
    longest = ZERO
    for i in range(m):
        longest = max(longest, reach[i])
    return inverse, packed[pair], float(longest)


@kernel
def _derivatives(data: Floats, fixed: Floats, free: Floats, poisson: bool) -> tuple[Floats, Floats]:
    """The gradients, and the Hessians' lower triangles followed by the summed weights."""
    layers, count, m = data.shape
    rank = len(free)
    gradient = np.zeros((rank, m), np.float32)
    packed = np.zeros((rank * (rank + 1) // 2 + 1, m), np.float32)
    flat = data.reshape(layers, count * m)
    for start in range(0, count, STRIP):
        size = min(STRIP, count - start)
        if start == 0 or size < STRIP:
            columns = np.empty((rank, size), np.float32)
            rows = np.empty((size, rank), np.float32)
            pairs = np.empty((size, len(packed)), np.float32)
            residual = np.empty((size, m), np.float32)
            weight = np.empty((size, m), np.float32)
        for n in range(size):
            pair = 0
            for k in range(rank):
                columns[k, n] = rows[n, k] = fixed[k, start + n]
                for j in range(k + 1):
                    pairs[n, pair] = fixed[k, start + n] * fixed[j, start + n]
                    pair += 1
            pairs[n, pair] = ONE
        r, w = residual.reshape(size * m), weight.reshape(size * m)
        for i in range(size * m):
            r[i] = ZERO
        add_product(residual, columns, free)
        y = flat[0, start * m :]
        e, b = flat[min(1, layers - 1), start * m :], flat[layers - 1, start * m :]
        if not poisson:
            for i in range(size * m):
                w[i] = e[i] if layers > 1 else ONE
                r[i] = w[i] * (r[i] - y[i])
        elif layers == 1:
            for i in range(size * m):
                source = fast_exp(min(r[i], LARGEST_LOG))
                w[i], r[i] = source, source - y[i]
        elif layers == 2:
            for i in range(size * m):
                source = e[i] * fast_exp(min(r[i], LARGEST_LOG))
                w[i], r[i] = source, source - y[i]
        else:
            # The exact Hessian can be indefinite with a background: take its expectation.
            for i in range(size * m):
                source = e[i] * fast_exp(min(r[i], LARGEST_LOG))
                share = source / (source + b[i] + TINY)
                w[i], r[i] = source * share, source - y[i] * share
        add_product(gradient, rows, residual)
        add_product(packed, pairs, weight)
    return gradient, packed


@kernel
def inverted(matrices: Floats, rank: int) -> Floats:
    """Gauss-Jordan inverses of positive definite matrices `(rank², m)`."""
    out = matrices.copy()
    m = out.shape[1]
    factor = np.empty(m, np.float32)
    for p in range(rank):
        for i in range(m):
            factor[i] = ONE / max(out[p * rank + p, i], (DAMPING - ONE) * matrices[p * rank + p, i])
            out[p * rank + p, i] = ONE
        for j in range(rank):
            for i in range(m):
                out[p * rank + j, i] *= factor[i]
        for k in range(rank):
            if k != p:
                for i in range(m):
                    factor[i] = out[k * rank + p, i]
                    out[k * rank + p, i] = ZERO
                for j in range(rank):
                    for i in range(m):
                        out[k * rank + j, i] -= factor[i] * out[p * rank + j, i]
    return out


@kernel
def _sparsify(
    step: Floats, free: Floats, gradient: Floats, hessian: Floats, sparsity: np.float32
) -> None:
    """Minimise the quadratic model plus an L1 penalty of `sparsity` standard errors.

    The first coefficient carries the patch's brightness and is not penalised.
    """
    rank, m = free.shape
    slope = np.empty(m, np.float32)
    for _ in range(SWEEPS):
        for k in range(rank - 1, -1, -1):
            for i in range(m):
                slope[i] = gradient[k, i]
            for j in range(rank):
                for i in range(m):
                    slope[i] += hessian[k * rank + j, i] * step[j, i]
            penalty = sparsity if k else ZERO
            for i in range(m):
                curvature = hessian[k * rank + k, i]
                best = free[k, i] + step[k, i] - slope[i] / curvature
                limit = penalty / np.sqrt(curvature)
                step[k, i] = best - min(max(best, -limit), limit) - free[k, i]
