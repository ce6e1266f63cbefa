"""One source's profile, and its fit by maximum likelihood.

The flux is exp(height) × (1 + wings × q) ** (−1 / wings), where q is half the squared distance
from the centre in widths, on axes that `stretch` and `shear` make elliptical. This is Moffat's
profile, and a Gaussian as `wings` goes to 0.
"""

from dataclasses import dataclass

import numpy as np

from lowcount.core.methods.compiled import kernel
from lowcount.core.methods.excess import Doubles
from lowcount.core.methods.observation import Floats

Box = tuple[slice, slice]

HEIGHT, Y, X, LOG_WIDTH, STRETCH, SHEAR, WINGS = range(7)
# For each of those: its bounds, its longest step, and the mean and precision of its prior.
LOWEST = np.array([-40, -np.inf, -np.inf, np.log(0.25), -0.5, -0.5, 0.02])
HIGHEST = np.array([80, np.inf, np.inf, np.log(10), 0.5, 0.5, 0.7])
LONGEST = np.array([1.5, 1, 1, 0.4, 0.2, 0.2, 0.2])
USUAL = np.array([0, 0, 0, 0.5, 0, 0, 0.2])
PRECISION = np.array([0, 0, 0, 1, 60, 60, 40])
WIDEST_BOX = 30  # pixels, for a source as bright as the sky at its rim. It bounds the work.
DRAWN = 0.003  # a source's box ends where it has fallen to this share of the sky
STEPS = 20
CONVERGED = 0.05  # nats still to gain


@dataclass
class Profile:
    values: Doubles

    @classmethod
    def round(cls, peak: float, y: int, x: int, width: float) -> "Profile":
        return cls(np.array([np.log(peak), y, x, np.log(width), *USUAL[STRETCH:].tolist()]))

    @property
    def centre(self) -> Doubles:
        return self.values[[Y, X]]

    @property
    def width(self) -> float:
        return float(np.exp(self.values[LOG_WIDTH]))

    @property
    def area(self) -> float:
        """In pixels, above half of its peak."""
        stretch, shear, wings = self.values[STRETCH:]
        half = (2**wings - 1) / wings
        return float(2 * np.pi * self.width**2 * half / np.sqrt(1 - stretch**2 - shear**2))

    def fit(self, box: Box, counts: Floats, exposure: Floats, rest: Floats) -> float:
        """Improve by Fisher scoring. Return the log-likelihood above that of `rest` alone."""
        layers = (box[0].start, box[1].start), np.array(counts), np.array(exposure), rest
        best, step, trial = -np.inf, np.zeros_like(self.values), self.values
        for _ in range(STEPS):
            gain, slopes, information = score(trial, *layers)
            gain -= PRECISION @ (trial - USUAL) ** 2 / 2
            if gain > best:
                best, self.values = gain, trial
                slopes -= PRECISION * (trial - USUAL)
                free = np.where(slopes < 0, trial > LOWEST, trial < HIGHEST)
                damping = PRECISION + 1e-3 + 1e-6 * information.diagonal()
                information *= free[:, None] & free
                information.ravel()[:: len(free) + 1] += damping
                step[:] = np.linalg.solve(information, slopes * free)
                if step @ slopes < 2 * CONVERGED:
                    break
                step /= max(np.abs(step / LONGEST).max(), 1)
            else:
                step /= 3
            trial = np.minimum(np.maximum(self.values + step, LOWEST), HIGHEST)
        return float(best)

    def draw(self, box: Box) -> Floats:
        height, y, x, _, stretch, shear, wings = self.values.tolist()
        dy, dx = (np.arange(side.start, side.stop, dtype=np.float32) for side in box)
        dy, dx = (dy[:, None] - y) / self.width, (dx - x) / self.width
        q = ((1 + stretch) * dx**2 + (1 - stretch) * dy**2) / 2 + shear * dx * dy
        return np.exp(height - np.log1p(wings * q) / wings)

    def likely(self, photons: float) -> "Profile":
        """Few photons fix neither place nor width, so the next ones are expected further out."""
        return Profile(self.values + np.log(1 + 4 / photons) / 2 * np.array([-2, 0, 0, 1, 0, 0, 0]))

    def expected(self, photons: float, sky: Floats) -> tuple[Box, Floats]:
        drawn = self.likely(photons)
        box = drawn.box(drawn.reach(sky, DRAWN), sky.shape)
        return box, drawn.draw(box)

    def reach(self, sky: Floats, share: float) -> float:
        """The radius at which it has fallen to this `share` of the sky beneath it."""
        fall = max(self.values[HEIGHT] - np.log(share * sky[self.box(3, sky.shape)].max()), 1)
        q = np.expm1(self.values[WINGS] * fall) / self.values[WINGS]
        return min(self.width * np.sqrt(2 * q), WIDEST_BOX / share**0.4)

    def box(self, radius: float, shape: tuple[int, ...]) -> Box:
        def side(centre: float, size: int) -> slice:
            centre = min(max(centre, 0), size - 1)
            return slice(int(max(centre - radius, 0)), int(min(centre + radius + 2, size)))

        return side(self.values.item(Y), shape[0]), side(self.values.item(X), shape[1])


def score(
    source: Doubles, corner: tuple[int, int], counts: Floats, exposure: Floats, rest: Floats
) -> tuple[float, Doubles, Doubles]:
    """The log-likelihood above that of `rest`, its gradient, and Fisher's information."""
    sums = np.zeros(7), np.zeros((7, 7))
    return _score(source, corner, counts, exposure, rest, np.empty(7), *sums), *sums


@kernel
def _score(
    source: Doubles,
    corner: tuple[int, int],
    counts: Floats,
    exposure: Floats,
    rest: Floats,
    parts: Doubles,
    slopes: Doubles,
    information: Doubles,
) -> float:
    gain, parts[HEIGHT] = 0.0, 1.0
    scale, wings = np.exp(-2 * source[LOG_WIDTH]), source[WINGS]
    for y in range(counts.shape[0]):
        for x in range(counts.shape[1]):
            dy, dx = corner[0] + y - source[Y], corner[1] + x - source[X]
            down = scale * ((1 - source[STRETCH]) * dy + source[SHEAR] * dx)
            across = scale * ((1 + source[STRETCH]) * dx + source[SHEAR] * dy)
            q = (down * dy + across * dx) / 2
            fall, slope = np.log(1 + wings * q) / wings, 1 / (1 + wings * q)
            own = exposure[y, x] * np.exp(source[HEIGHT] - fall)
            gain -= own
            if counts[y, x]:
                gain += counts[y, x] * np.log1p(own / rest[y, x])
            share = own / (own + rest[y, x])
            if share < 1e-4:
                continue
            parts[Y], parts[X], parts[LOG_WIDTH] = slope * down, slope * across, 2 * slope * q
            parts[STRETCH] = slope * scale * (dy * dy - dx * dx) / 2
            parts[SHEAR], parts[WINGS] = -slope * scale * dx * dy, (fall - q * slope) / wings
            pull = counts[y, x] * share - own
            for i in range(7):
                slopes[i] += pull * parts[i]
                for j in range(7):
                    information[i, j] += own * share * parts[i] * parts[j]
    return gain
