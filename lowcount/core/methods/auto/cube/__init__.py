"""A cube: what its channels share, learnt once, and what one of them shows beyond that."""

from threading import Event
from typing import Any

import numpy as np

from lowcount.core.base.workers import side_by_side, together
from lowcount.core.methods.auto.cube.line_flux import fit_line
from lowcount.core.methods.auto.cube.lines import Line, find_lines, hidden
from lowcount.core.methods.auto.cube.shared import PLAIN, Optics, Shared, fit_shared
from lowcount.core.methods.auto.cube.spectrum import field_spectrum
from lowcount.core.methods.auto.evidence import TINY, chance_power, contradicts
from lowcount.core.methods.auto.image import denoise_image
from lowcount.core.methods.auto.image.sky import corrected
from lowcount.core.methods.excess import Doubles
from lowcount.core.methods.holdout import ODDS, gains, thinned
from lowcount.core.methods.interface import Estimate, Prepared, Seed
from lowcount.core.methods.observation import Cube, Floats, Observation
from lowcount.core.methods.stages import stage

SAMPLE, SPARSE = 3, 0.05  # channels are tried alone, unless all have less flux in a pixel
EVIDENCE = 5, 5e-4  # nats by which they must win on average, and more for each held-out photon
FLOOR = 1e-3  # of the mean flux, since a ratio cannot raise 0
OWN_SIGMAS = (0, 1, 2, 4, 8, 2, 1, 0)  # pixels. A flash is taken up before it can spread.


def prepare_cube(cube: Cube, seed: Seed, optics: Optics = PLAIN) -> Prepared:
    """The arrays of the shared model, or none if the channels are better denoised one by one."""
    with stage("lines"):
        spectrum = field_spectrum(cube)
        lines = find_lines(cube, spectrum)
        rest = hidden(cube, lines)
        spectrum = field_spectrum(rest) if lines else spectrum
    alone = Event()

    @stage("trial")
    def trial() -> None:
        if spectrum.max() > SPARSE and _unrelated(cube, spectrum, seed.child(0)):
            alone.set()

    def fit() -> tuple[Shared, dict[str, Any]] | None:
        """An idle worker begins this before the trial is over, which few cubes lose."""
        return None if alone.is_set() else fit_shared(rest, spectrum, seed.child(1), optics)

    fitted = together(trial, fit)[1]
    if fitted is None or alone.is_set():
        return Prepared(notes={"channels": "independent"})
    shared, notes = fitted
    arrays, notes["lines"] = shared._asdict(), []

    def of_line(line: Line) -> tuple[Floats, Doubles]:
        return fit_line(cube, line, shared.fluxes(rest, line.channels, optics), seed)

    with stage("lines"):
        fits = side_by_side(of_line, lines)
    for index, (line, (shape, factors)) in enumerate(zip(lines, fits, strict=True)):
        arrays |= {f"region {index}": line.region, f"shape {index}": shape}
        found = {"channels": list(line.channels), "pixels": int((line.region == 1).sum())}
        notes["lines"].append(found | {"factors": factors.tolist()})
    return Prepared(arrays, notes)


@stage("channels")
def denoise_channels(
    cube: Cube, channels: range, prepared: Prepared, optics: Optics = PLAIN
) -> Estimate:
    arrays, lines, added = prepared.arrays, [], dict[int, tuple[int, float]]()
    for index, found in enumerate(prepared.notes["lines"]):
        members = found["channels"]
        lines.append(Line(range(members[0], members[-1] + 1), arrays[f"region {index}"]))
        added |= {c: (index, factor) for c, factor in zip(members, found["factors"], strict=True)}
    shared = Shared(*(arrays[name] for name in Shared._fields))
    intensity = np.zeros((len(channels), *cube.shape[1:]), np.float32)
    for channel, image, flux in shared.fluxes(hidden(cube, lines), channels, optics):
        if channel in added:
            rest, (index, factor) = image, added[channel]
            image = cube.read(channel, channel + 1)[0]
            # The whole channel gets the hidden photons. Their noise is too much for a line alone.
            owed = image.counts - rest.counts + rest.expected(flux)
            flux = _held(image, flux + arrays[f"shape {index}"] * factor, owed)
        if contradicts(image.counts, model := image.expected(flux), chance_power(cube.shape)):
            flux = corrected(image, flux + (FLOOR * flux.mean() + TINY), OWN_SIGMAS)
            flux = _held(image, flux, model, image.counts)
        intensity[channel - channels.start] = image.expected(flux)
    return Estimate(intensity)


def _held(image: Observation, flux: Floats, *bounds: Floats) -> Floats:
    """`flux`, scaled until its total lies among those of `bounds`, if there is no background."""
    if image.background is not None:
        return flux
    total, *totals = (each.sum(dtype=float) for each in (image.expected(flux), *bounds))
    return flux * np.float32(np.clip(total, min(totals), max(totals)) / (total + TINY))


def _unrelated(cube: Cube, spectrum: Doubles, seed: Seed) -> bool:
    """Whether channels alone predict held-out photons better than what they share does."""
    given = thinned(cube, seed.child(0))
    shared = fit_shared(given, spectrum, seed.child(1))[0]
    levels = (np.arange(SAMPLE) + 0.5) / SAMPLE * spectrum.sum()
    lead = 0.0
    for channel in np.unique(np.searchsorted(np.cumsum(spectrum), levels)).tolist():
        ((_, image, flux),) = shared.fluxes(given, range(channel, channel + 1))
        held_out = cube.read(channel, channel + 1).counts - image.counts
        flat = np.full_like(held_out, held_out.mean() + TINY)
        models = denoise_image(image, seed.child(2)).intensity, image.expected(flux)
        alone, together = (gains(held_out, model[None] * ODDS, flat)[0] for model in models)
        if alone < together:
            return False
        lead += alone - together - EVIDENCE[0] - EVIDENCE[1] * held_out.sum()
    return bool(lead > 0)
