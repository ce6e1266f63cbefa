"""From a PSF in any of its forms to kernels on the pixels and channels of the counts."""
