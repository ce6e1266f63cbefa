"""The options of NL-PCA."""

from typing import Literal

from pydantic import Field

from lowcount.core.options import Options


class NlpcaOptions(Options):
    patch: int = Field(10, ge=1, le=64)
    """Width of a patch, in bins."""
    clusters: int | None = Field(None, ge=1, le=256)
    """Clusters of patches. By default their number follows the photons at each scale."""
    rank: int = Field(5, ge=1, le=16)
    """Components fitted in each cluster."""
    passes: int = Field(1, ge=1, le=8)
    """Passes at each scale. A later pass clusters the patches of the estimate before it."""
    iterations: int = Field(4, ge=1, le=1000)
    """Most rounds of Newton steps on a cluster's coefficients and components."""
    tolerance: float = Field(0.01, ge=0)
    """The rounds stop once the square root of the fit changes by less than this share."""
    ridge: float = Field(1e-3, gt=0, le=1e6)
    """Added to the diagonal of each Hessian."""
    divergence: Literal["poisson", "euclidean"] = "poisson"
    """What k-means minimises."""
    sparsity: float = Field(0, ge=0, le=100)
    """L1 penalty on the coefficients, in their standard errors."""
    shrinkage: bool = True
    """Draw the coefficients toward a Gaussian prior learnt in each cluster."""
    binning: int = Field(1, ge=1, le=64)
    """Width of a bin at the finest scale, in pixels."""
    scales: int | None = Field(None, ge=1, le=8)
    """Scales, each with bins twice as wide as the last. By default the counts decide."""
    stride: int | None = Field(None, ge=1, le=64)
    """Bins between neighbouring patches. By default 2 for bins of one pixel, else 1."""
    channels: Literal["joint", "shared", "independent"] = "joint"
    """What a cube's channels share. `shared`: the image of their sum and its clusters. `joint`:
    also patches that span space and energy. `independent`: nothing."""
    depth: int = Field(8, ge=1, le=64)
    """Energy bands that a patch spans when `channels` is `joint`."""
