"""Cubes that show whether a denoiser invents or hides something, and what each one measures."""

import numpy as np

SIZE = 64
Y, X = np.indices((SIZE, SIZE))
CONTINUA = {
    "flat": np.ones((SIZE, SIZE)),
    "structured": 0.3 + 2 * np.exp(-((np.hypot(X - 32, Y - 30) - 15) ** 2) / 32) * (X / 40 + 0.2),
}


def roughness(denoiser, level, channels=32, seed=0):
    """The rms departure from flat, relative to `level`, of the estimate from pure noise."""
    counts = np.random.default_rng(seed).poisson(level, (channels, SIZE, SIZE))
    return float(np.sqrt(np.mean((denoiser(counts) / level - 1) ** 2)))


def line(denoiser, channels, level, width, strength, continuum="flat", seed=0):
    """The share kept of a square's line, and the square's relative gain in the other channels.

    The line adds `strength` counts to each voxel of three channels, on a continuum near `level`.
    What is kept is measured against the photons that the line really gave.
    """
    rng = np.random.default_rng(seed)
    base = level * np.linspace(1.3, 0.7, channels)[:, None, None] * CONTINUA[continuum]
    top, left = rng.integers(14, 22), rng.integers(36, 44)
    square = np.s_[:, top : top + width, left : left + width]
    lit = np.isin(np.arange(channels), rng.integers(1, channels - 3) + np.arange(3))
    added = np.zeros(base.shape, int)
    added[square][lit] = rng.poisson(strength, (3, width, width))
    excess = (denoiser(rng.poisson(base) + added) - base)[square]
    return float(excess[lit].sum() / added.sum()), float(
        excess[~lit].sum() / base[square][~lit].sum()
    )


def point_source(denoiser, channels, level, own_spectrum, seed=0):
    """The share of a source's 100 photons that the estimate has within 5 pixels of it."""
    rng = np.random.default_rng(seed)
    field = np.geomspace(1, 0.1, channels)
    spectrum = field[::-1] if own_spectrum else field
    squares = (X - 40.3) ** 2 + (Y - 21.6) ** 2
    source = spectrum[:, None, None] * np.exp(-squares / (2 * 1.2**2))
    photons = rng.multinomial(100, source.ravel() / source.sum()).reshape(source.shape)
    sky = np.broadcast_to((level * field / field.sum())[:, None, None], source.shape)
    return float((denoiser(rng.poisson(sky) + photons) - sky)[:, squares <= 25].sum() / 100)


def soft_line(denoiser, channels, level, sigma, photons, seed=0):
    """As `line`, for a Gaussian spot of `photons` on a flat continuum, measured out to 2 sigma."""
    rng = np.random.default_rng(seed)
    squares = (X - 40.3) ** 2 + (Y - 21.6) ** 2
    lit = np.isin(np.arange(channels), rng.integers(1, channels - 3) + np.arange(3))
    spot = lit[:, None, None] * np.exp(-squares / (2 * sigma**2))
    added = rng.poisson(photons * spot / spot.sum())
    inside = squares <= 4 * sigma**2
    excess = (denoiser(rng.poisson(level, spot.shape) + added) - level)[:, inside]
    return float(excess[lit].sum() / added[:, inside].sum()), float(excess[~lit].mean() / level)


def absorption(denoiser, seed=0):
    """The share kept of a dip in one channel of many, which no band's colour can hold."""
    truth, dip = np.full((100, 48, 48), 5.0), np.s_[50, 16:28, 16:28]
    truth[dip] = 0.5
    return float((5 - denoiser(np.random.default_rng(seed).poisson(truth))[dip].mean()) / 4.5)
