"""`auto` behind a PSF: the same estimate, held to what the telescope can show, and its sky."""

from dataclasses import replace

import numpy as np

from lowcount.core.methods.auto.cube import denoise_channels, prepare_cube
from lowcount.core.methods.deconvolution.image import deconvolve_image
from lowcount.core.methods.deconvolution.layers import Layers
from lowcount.core.methods.deconvolution.optics import Telescope
from lowcount.core.methods.deconvolution.unblurring import unblurred
from lowcount.core.methods.interface import Estimate, Prepared, Seed
from lowcount.core.methods.observation import Cube
from lowcount.core.methods.stages import stage


def prepare(cube: Cube, seed: Seed) -> Prepared:
    """What the channels share, with its sky and that of each line."""
    telescope = Telescope(cube)
    prepared = prepare_cube(cube, seed, telescope)
    if not prepared.arrays:
        return prepared
    arrays = {**prepared.arrays, **telescope.arrays()}
    with stage("deconvolution"):
        for index, line in enumerate(prepared.notes["lines"]):
            shape, psf = arrays[f"shape {index}"], telescope.psf(line["channels"][0])
            arrays[f"sky {index}"] = unblurred(shape, np.ones_like(shape), psf)
    return replace(prepared, arrays=arrays)


def deconvolve(cube: Cube, channels: range, prepared: Prepared, seed: Seed) -> Estimate:
    """The intensity of a run of channels, and their `deconvolved` map."""
    telescope, notes = Telescope(cube), {}
    if prepared.arrays:
        telescope.restore(prepared.arrays)
        intensity = denoise_channels(cube, channels, prepared, telescope).intensity
    else:
        intensity = np.empty((len(channels), *cube.shape[1:]), np.float32)
    block, sky = cube.read(channels.start, channels.stop), np.empty_like(intensity)
    for index, channel in enumerate(channels):
        psf = telescope.psf(channel)
        if prepared.arrays:
            layers = _with_line(telescope.layers_behind(psf), prepared, channel)
        else:
            estimate, layers = deconvolve_image(block[index], psf, seed.child(channel))
            intensity[index], notes[str(channel)] = estimate.intensity, estimate.notes
        with stage("deconvolution"):
            sky[index] = layers.matching(intensity[index], block[index], psf)
    return Estimate(intensity, {"deconvolved": sky}, notes)


def _with_line(layers: Layers, prepared: Prepared, channel: int) -> Layers:
    """The shared layers, with any line of this channel among the sources."""
    arrays = prepared.arrays
    for index, line in enumerate(prepared.notes["lines"]):
        if channel in line["channels"]:
            own = np.float32(line["factors"][line["channels"].index(channel)])
            compact, diffuse, sources = (
                a * np.float32(arrays["spectrum"][channel]) for a in layers
            )
            sky, shape = arrays[f"sky {index}"], arrays[f"shape {index}"]
            return Layers(compact + own * sky, diffuse, sources + own * shape)
    return layers
