"""The sky that a cube's channels share, and how each one's PSF shows it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lowcount.core.methods.auto.cube.planes import Planes
from lowcount.core.methods.auto.cube.shared import Optics
from lowcount.core.methods.deconvolution.image import deconvolve_image
from lowcount.core.methods.deconvolution.layers import Layers, steady_ratio
from lowcount.core.methods.excess import Doubles
from lowcount.core.methods.interface import Estimate, Seed
from lowcount.core.methods.observation import Cube, Floats, Observation
from lowcount.core.methods.psf import Psf


class Telescope(Optics):
    """The sum of the channels is deconvolved once, with the mean PSF of its photons."""

    layers: Layers

    def __init__(self, cube: Cube) -> None:
        assert cube.psf is not None
        self.cube, self.kernels = cube, cube.psf
        self.mean = Psf(self.kernels[0], cube.shape)
        self.varies = bool((self.kernels != self.kernels[0]).any())

    def psf(self, channel: int) -> Psf:
        return Psf(self.kernels[channel], self.cube.shape) if self.varies else self.mean

    def fit(self, total: Planes, spectrum: Doubles, seed: Seed) -> tuple[Floats, dict[str, Any]]:
        if self.varies:
            exposures = [slab.exposure_or_ones().mean(axis=(1, 2)) for _, slab in self.cube.slabs()]
            kernel = np.average(self.kernels, 0, spectrum * np.concatenate(exposures) + 1e-30)
            self.mean = Psf(kernel.astype(np.float32), self.cube.shape)

        def denoise(image: Observation, seed: Seed) -> Estimate:
            estimate, layers = deconvolve_image(image, self.mean, seed)
            self._keep(Layers(*(layer / (total.source.max() or 1) for layer in layers)))
            return estimate

        return total.denoised_ratio(seed, denoise)

    def shown(self, image: Floats, channel: int) -> Floats:
        if not self.varies:
            return image
        return image * steady_ratio(self.psf(channel).blurred(self._sky), self._flux)

    def arrays(self) -> dict[str, Floats]:
        """What `restore` needs."""
        return self.layers._asdict() | {"mean psf": self.mean.kernel}

    def restore(self, arrays: Mapping[str, Floats]) -> None:
        self.mean = Psf(arrays["mean psf"], self.cube.shape)
        self._keep(Layers(*(arrays[name] for name in Layers._fields)))

    def layers_behind(self, psf: Psf) -> Layers:
        """The sources are changed as `shown` changes them.

        Blurring `compact` anew would widen a point that lies between pixels, and dig a moat.
        """
        if not self.varies:
            return self.layers
        compact, _, sources = self.layers
        change = steady_ratio(psf.blurred(compact), self.mean.blurred(compact))
        return self.layers._replace(sources=sources * change)

    def _keep(self, layers: Layers) -> None:
        self.layers, self._sky = layers, layers.compact + layers.diffuse
        self._flux = self.mean.blurred(self._sky)
