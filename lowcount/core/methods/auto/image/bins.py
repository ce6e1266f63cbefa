"""One image in square bins, and back."""

from lowcount.core.methods import bins
from lowcount.core.methods.observation import Floats, Observation


def binned(observation: Observation, width: int) -> Observation:
    """The observation in bins `width` pixels wide, whose flux is for a whole bin."""
    return bins.binned(observation.map(lambda array: array[None]), width)[0]


def binned_flux(flux: Floats, width: int) -> Floats:
    """The flux for a whole bin, even where the image's edge cuts the bin short."""
    sums = binned(Observation(flux), width)
    return sums.counts if sums.exposure is None else sums.counts / sums.exposure


def unbinned(flux: Floats, width: int, shape: tuple[int, ...]) -> Floats:
    """The flux in pixels, of which there are `shape`. It is positive if `flux` is."""
    return bins.unbinned(flux[None], width, (1, *shape))[0]
