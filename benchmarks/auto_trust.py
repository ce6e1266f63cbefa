"""What `auto` invents and what it loses on simulated X-ray skies."""

import numpy as np

from benchmarks.measure import Table
from tests.core.methods.auto import trust_trials as trials

BLANK_SKIES = (0.01, 2), (0.05, 1), (0.3, 3), (3, 2)  # counts a pixel, and the sources' width
CROWDED_SKIES = (0.02, 1), (0.1, 2), (1, 1.5), (5, 2.5)
SCALES = 0.9, 1, 1.02, 1.1
TARGETS = {
    "false peaks around five sources": "at most 2",
    "rms error of the sky there, over its allowance": "at most 1",
    "deepest hole, as a share of the sky": "at least 0.7",
    "kept of a 5σ source": "at least 50%",
    "kept of a 7σ source": "at least 85%",
    "kept of a 15σ source": "at least 93%",
    "kept of it over a background × 0.9 to 1.1": "90% to 110%",
    "change of a 5σ source by a far bright one": "at most 10%",
    "nats lost in a field of 36 sources": "at most 170",
}


def figures(view, draws, *, winged):
    """One figure for each of TARGETS."""
    rng = np.random.default_rng([1, winged])

    def mean(trial, *arguments):
        return np.mean([trial(view, rng, *arguments, winged=winged) for _ in range(draws)], axis=0)

    peaks, errors, holes = np.transpose([mean(trials.between_sources, *s) for s in BLANK_SKIES])
    allowed = [0.03 + 0.012 / sky**0.5 for sky, _ in BLANK_SKIES]
    lone = [trials.lone_source(view, rng, s, winged=winged, draws=2 * draws) for s in (5, 7, 15)]
    kept = [np.divide(*mean(trials.over_a_wrong_background, scale)) for scale in SCALES]
    far = np.mean([mean(trials.far_neighbour, sky) for sky in (0.05, 0.5, 5)])
    crowded = np.mean([mean(trials.crowded_field, *sky) for sky in CROWDED_SKIES])
    return [
        f"{peaks.max():.1f}",
        f"{(errors / allowed).max():.2f}",
        f"{holes.min():.2f}",
        *(f"{share:.0%}" for share in lone),
        f"{max(kept, key=lambda share: abs(share - 1)):.0%}",
        f"{far:.0%}",
        f"{crowded:.0f}",
    ]


def tables(draws):
    draws = min(draws, 3)
    cells = [
        map(" / ".join, zip(*(figures(view, draws, winged=w) for w in (False, True)), strict=True))
        for view in trials.VIEWS
    ]
    yield Table(
        "What `auto` invents and loses",
        f"Means of {draws} draws, twice as many for lone sources, on skies of 0.01 to 5 counts a "
        "pixel. Each cell has Gaussian / winged sources. The first three rows give the worst sky, "
        "and the background's the worst scale. A source's σ is that of its likelihood ratio, with "
        "place, shape and sky known. The sky's allowance is 3% + 1.2% / √sky.",
        ["", "image", "with exposure", "across seams", "sum of a cube", "target"],
        [[name, *row, TARGETS[name]] for name, *row in zip(TARGETS, *cells, strict=True)],
    )
